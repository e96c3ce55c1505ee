"""This checkout beside another, in turns: `python benchmarks/release.py FOLDER`.

Make the other with `git worktree add FOLDER COMMIT`. Each side is a process that waits while the other works.
"""

import os
import subprocess
import sys
from pathlib import Path

import common
import jax
import numpy as np
from common import timed

import bayesgp as bgp

NEW_PROCESS = "import bayesgp as b; s, c, y = b.datasets.meuse(); print(b.fit(b.Model(s, c), y).summary())"
REPLICATES = 1000
ROUNDS = {"Meuse fit and medians": 41, "Meuse map": 9, "New process to printed summary": 5, "1,000 replicates": 7}


def serve():
    """Time each task that is named on the standard input."""
    (sites, covariates, y), grid = bgp.datasets.meuse(), bgp.datasets.meuse_grid()
    posterior, params = bgp.fit(bgp.Model(sites, covariates), y), bgp.Params(0.5, 0.05, 1.0, [1.0])

    def fit():
        fitted = bgp.fit(bgp.Model(sites, covariates), y)
        return [getattr(fitted, name).median() for name in common.MARGINALS]

    def draw_map():
        prediction = bgp.predict(posterior, grid.sites, grid.covariates)
        return prediction.mean(), prediction.interval(0.95)

    def start():
        subprocess.run([sys.executable, "-P", "-c", NEW_PROCESS], stdout=subprocess.DEVNULL, check=True)

    def study():
        return bgp.coverage.parameters(jax.random.key(0), bgp.Model(common.GRID), params, REPLICATES)

    tasks = dict(zip(ROUNDS, (fit, draw_map, start, study), strict=True))
    for line in sys.stdin:
        print(timed(tasks[line.strip()])[0], flush=True)


def side(folder):
    environment = os.environ | {"PYTHONPATH": str(Path(folder).resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def ask(process, task):
    print(task, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(folder):
    rows = []
    with side(Path(__file__).parents[1]) as ours, side(folder) as theirs:
        for task, rounds in ROUNDS.items():
            # The first round compiles.
            seconds = np.array([[ask(ours, task), ask(theirs, task)] for _ in range(rounds + 1)])[1:]
            rows.append((task, *np.median(seconds, axis=0), np.median(seconds[:, 0] / seconds[:, 1])))
    common.table(["Task", "This checkout (s)", "The other (s)", "Median ratio"], rows)


if __name__ == "__main__":
    serve() if sys.argv[1] == "--serve" else main(sys.argv[1])
