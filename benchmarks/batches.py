"""The rate and the memory of batches on the 10 x 10 grid with a constant mean."""

import json
import sys
from functools import partial

import common
import jax
import numpy as np
from common import timed

import bayesgp as bgp

MODEL, PARAMS = bgp.Model(common.GRID), bgp.Params(0.5, 0.05, 1.0, [1.0])


def study(replicates):
    bgp.coverage.parameters(jax.random.key(1), MODEL, PARAMS, 400)  # compiles
    seconds, _ = timed(partial(bgp.coverage.parameters, jax.random.key(0), MODEL, PARAMS, replicates))
    print(json.dumps([seconds / replicates, common.peak_gigabytes()]))


def main():
    batch = jax.vmap(lambda key: bgp.simulate(key, MODEL, PARAMS))(jax.random.split(jax.random.key(0), 200))
    peer = np.median([timed(partial(common.fit_bbai, common.GRID, None, np.asarray(y)))[0] for y in batch[:5]])
    rows = []
    for replicates in (10_000, 100_000):
        seconds, memory = common.in_new_process(__file__, replicates)
        rows.append((f"{replicates:,}", 1000 * seconds, peer, round(peer / seconds), memory))
    common.table(["Replicates", "ms each", "One bbai fit (s)", "Ratio", "Peak memory (GB)"], rows)

    fit = partial(bgp.fit, MODEL)
    single = jax.jit(fit)
    jax.block_until_ready(single(batch[0]))
    loop = timed(lambda: [jax.block_until_ready(single(y)).info for y in batch])[0]
    mapped = timed(partial(jax.vmap(fit), batch), 5, warm=True)[0]
    print(f"200 fits: {loop:.2f} s in a loop of jit(fit), {mapped:.2f} s by vmap(fit), a ratio of {loop / mapped:.1f}.")


if __name__ == "__main__":
    study(int(sys.argv[1])) if sys.argv[1:] else main()
