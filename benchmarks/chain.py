"""A chained map of 100,000 cells, beside its two plain maps. The first response is zinc on the Meuse."""

import time

import common
import numpy as np

import bayesgp as bgp

CELLS, SECOND_SITES = 100_000, 40


def seconds(function):
    """The processor's time, which other programs do not disturb."""
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def row(transform):
    sites, _, zinc = bgp.datasets.meuse(log=transform is None)
    rng = np.random.default_rng(0)
    noise = 0.15 * rng.normal(size=SECOND_SITES)
    few = rng.choice(len(sites), SECOND_SITES, replace=False)
    other = zinc[few] * np.exp(noise) if transform else zinc[few] + noise
    first = bgp.fit(bgp.Model(sites, transform=transform), zinc)
    second = bgp.fit(bgp.Model(sites[few], zinc[few], transform=transform), other)
    cells = rng.uniform(sites.min(axis=0), sites.max(axis=0), (CELLS, 2))

    bgp.predict(first, cells[:9]).to_frame()  # loads pandas
    first_seconds, table = seconds(lambda: bgp.predict(first, cells).to_frame())
    second_seconds, _ = seconds(lambda: bgp.predict(second, cells, table["median"]).to_frame())
    chained, _ = seconds(lambda: bgp.predict(second, cells, bgp.predict(first, cells)).to_frame())
    return [str(transform), first_seconds, second_seconds, chained, chained / (first_seconds + second_seconds)]


if __name__ == "__main__":
    header = ["Transform", "First map (s)", "Second map (s)", "Chained (s)", "Over the two"]
    common.table(header, map(row, [None, "log"]))
