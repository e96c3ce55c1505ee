"""This checkout beside another, in turns: `python benchmarks/release.py FOLDER`.

Make the other with `git worktree add FOLDER COMMIT`. Each side is a process that waits while the other works.
First calls are timed apart, each in a new process, without the imports that come before them.
"""

import json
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
BATCH, TILES = 100, 32  # fits under vmap, and copies of the Meuse grid in the large map
ROUNDS = {
    "Meuse fit and medians": 21,
    "Meuse map, 3,103 sites": 7,
    "A map of 99,296 sites": 7,
    "New process to printed summary": 3,
    "1,000 replicates": 3,
    "100 fits by vmap": 41,
}


def field(count, stretch, kernel="exponential", **options):
    """A model and its values. The field is stretched along 30 degrees."""
    sites = np.random.default_rng(1).random((count, 2))
    angle, normals = np.radians(30), np.random.default_rng(2).normal(size=count)
    points = sites @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] * [2.5, 2.5 * stretch]
    r = np.linalg.norm(points[:, None] - points, axis=2)
    matrix = np.exp(-r) if kernel == "exponential" else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    return bgp.Model(sites, kernel=kernel, **options), np.linalg.cholesky(matrix + 0.05 * np.eye(count)) @ normals


def simulator(name):
    from simulators import runs  # it loads scipy.stats, which a first fit must not find loaded otherwise

    sites, y = runs(name)
    return bgp.Model(sites, kernel="matern52", per_axis=True), y


def composed(name):
    import kernels

    season = bgp.Kernel("matern32", period=12) + bgp.Kernel("matern32")
    sites, y, count = getattr(kernels, name)(0)
    return bgp.Model(sites[:count], kernel=season if name == "seasons" else kernels.TWO_SCALES), y[:count]


def meuse():
    sites, covariates, y = bgp.datasets.meuse()
    return bgp.Model(sites, covariates), y


FIRST_CALLS = {
    "Rotated, 40 sites, isotropic": lambda: field(40, 1, anisotropic=True),
    "Rotated, 70 sites, Matérn 3/2": lambda: field(70, 3, "matern32", anisotropic=True),
    "Rotated, 100 sites, isotropic": lambda: field(100, 1, anisotropic=True),
    "Two lengths, 50 sites": lambda: field(50, 3, per_axis=True),
    "Two scales, 100 sites": lambda: composed("two_scales"),
    "A season and a trend, 60 months": lambda: composed("seasons"),
    "Friedman": lambda: simulator("Friedman"),
    "Borehole": lambda: simulator("Borehole"),
    "First jit(fit), Meuse": meuse,
    "First jit(fit), two lengths": lambda: field(50, 3, per_axis=True),
}


GROWING, FIRST_SITES, GROWING_ROUNDS = "12 rounds of a growing design, with jax.grad", 10, 12


def grow():
    """Bayesian optimisation: each round fits, takes the gradient of an upper bound, and adds a site uphill."""
    random, converged = np.random.default_rng(0), True
    sites = random.random((FIRST_SITES, 2))
    y = np.sin(5 * sites[:, 0]) + sites[:, 1] + 0.1 * random.normal(size=FIRST_SITES)
    for _ in range(GROWING_ROUNDS):
        posterior, start = bgp.fit(bgp.Model(sites, kernel="matern52"), y), random.random(2)
        slope = jax.grad(lambda site, posterior: bgp.predict(posterior, site[None]).quantile(0.9)[0])(start, posterior)
        site = np.clip(start + 0.05 * np.asarray(slope), 0, 1)
        sites, y = np.vstack([sites, site]), np.append(y, np.sin(5 * site[0]) + site[1] + 0.1 * random.normal())
        converged &= bool(posterior.info.converged)
    return converged


def first_call(name):
    if name == GROWING:
        return timed(grow)
    model, y = FIRST_CALLS[name]()
    fit = jax.jit(bgp.fit) if "jit" in name else bgp.fit
    seconds, posterior = timed(lambda: fit(model, y))
    return seconds, bool(posterior.info.converged)


def serve():
    """Time each task that is named on the standard input."""
    (sites, covariates, y), grid = bgp.datasets.meuse(), bgp.datasets.meuse_grid()
    posterior, params = bgp.fit(bgp.Model(sites, covariates), y), bgp.Params(0.5, 0.05, 1.0, [1.0])

    def fit():
        fitted = bgp.fit(bgp.Model(sites, covariates), y)
        return [getattr(fitted, name).median() for name in common.MARGINALS]

    def draw_map(tiles=1):
        prediction = bgp.predict(posterior, np.tile(grid.sites, (tiles, 1)), np.tile(grid.covariates, (tiles, 1)))
        return prediction.to_frame()

    def start():
        subprocess.run([sys.executable, "-P", "-c", NEW_PROCESS], stdout=subprocess.DEVNULL, check=True)

    def study():
        return bgp.coverage.parameters(jax.random.key(0), bgp.Model(common.GRID), params, REPLICATES)

    model, ys = field(100, 1)[0], np.random.default_rng(0).normal(size=(BATCH, 100)) + field(100, 1)[1]
    batch = jax.jit(jax.vmap(lambda y: bgp.fit(model, y).length.median()))
    functions = fit, draw_map, lambda: draw_map(TILES), start, study, lambda: batch(ys)
    tasks = dict(zip(ROUNDS, functions, strict=True))
    for line in sys.stdin:
        print(timed(tasks[line.strip()])[0], flush=True)


def environment(folder):
    return os.environ | {"PYTHONPATH": str(Path(folder).resolve())}


def side(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment(folder), **pipes)


def ask(process, task):
    print(task, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(folder):
    folders, rows = (Path(__file__).parents[1], folder), []
    with side(folders[0]) as ours, side(folders[1]) as theirs:
        for task, rounds in ROUNDS.items():
            # A first round compiles, or loads what the task needs.
            seconds = np.array([[ask(ours, task), ask(theirs, task)] for _ in range(rounds + (rounds > 1))])[-rounds:]
            rows.append((task, *np.median(seconds, axis=0), np.median(seconds[:, 1] / seconds[:, 0])))
    common.table(["Task", "This checkout (s)", "The other (s)", "Times as fast"], rows)

    def row(name):
        ours, theirs = (common.in_new_process(__file__, "--first", name, env=environment(each)) for each in folders)
        return name, ours[0], theirs[0], theirs[0] / ours[0], ours[1]

    common.table(
        ["First call", "This checkout (s)", "The other (s)", "Times as fast", "Converged"],
        map(row, [*FIRST_CALLS, GROWING]),
    )


if __name__ == "__main__":
    if sys.argv[1] == "--first":
        print(json.dumps(first_call(sys.argv[2])))
    else:
        serve() if sys.argv[1] == "--serve" else main(sys.argv[1])
