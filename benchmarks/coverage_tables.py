"""The paper's eight coverage tables. Each cell reads "ours (the paper's)", with the paper's from paper_coverage.csv."""

import csv
import itertools
import time
from pathlib import Path

import common
import jax
import numpy as np

import bayesgp as bgp

with (Path(__file__).parent / "paper_coverage.csv").open(encoding="utf-8") as file:
    PAPER = {
        (r["table"], float(r["first"]), float(r["second"]), r["quantity"]): r["coverage"] for r in csv.DictReader(file)
    }
KEYS = map(jax.random.key, itertools.count())
NORMAL = {
    "mean": ("Normal mean, known variance, constant prior", None),
    "constant_known": ("Normal variance, known mean, constant prior", {"prior": "constant", "known_mean": True}),
    "jeffreys_known": ("Normal variance, known mean, Jeffreys prior", {"prior": "jeffreys", "known_mean": True}),
    "jeffreys": ("Normal variance, unknown mean, Jeffreys prior", {"prior": "jeffreys"}),
    "reference": ("Normal variance, unknown mean, reference prior", {"prior": "reference"}),
}


def cell(value, *key):
    return f"{value:.3f} ({float(PAPER[key]):.3f})"


def normal_table(name, title, options):
    def entry(value, size):
        study = bgp.coverage.normal_variance if options else bgp.coverage.normal_mean
        return cell(
            study(next(KEYS), size, value, 10_000, **options or {}).coverage, f"normal_{name}", value, size, "normal"
        )

    print(f"### {title}\n")
    sizes = (5, 10, 15, 20)
    rows = [[value, *(entry(value, size) for size in sizes)] for value in (0.1, 0.5, 1.0, 2.0, 5.0)]
    common.table(["Variance" if options else "Mean", *(f"n = {size}" for size in sizes)], rows)


def parameter_table(trend, coefficients):
    model, rows = bgp.Model(common.GRID, trend=trend), []
    names = ["length", "noise_ratio", "variance", *(f"coefficient_{k}" for k in range(len(coefficients)))]
    for ratio, length in itertools.product((0.01, 0.05, 0.1, 0.2), (0.2, 0.5, 1.0)):
        result = bgp.coverage.parameters(next(KEYS), model, bgp.Params(length, ratio, 1.0, coefficients), 4000)
        cells = [
            cell(value, trend, length, ratio, name)
            for name, value in zip(names, np.hstack(jax.tree.leaves(result.coverage)), strict=True)
        ]
        rows.append([ratio, length, *cells, int(result.not_converged)])
    print(f"### Parameters, {trend} trend\n")
    common.table(["True noise ratio", "True length", *names, "Not converged"], rows)


def test_sites(key):
    return jax.random.uniform(key, (5,))


def prediction_table():
    model, rows = bgp.Model(np.linspace(0, 1, 20), kernel="squared_exponential", trend="zero"), []
    for ratio, length in itertools.product((0.001, 0.01, 0.1, 0.2), (0.1, 0.2, 0.5)):
        key, params, row = next(KEYS), bgp.Params(length, ratio, 1.0, []), [ratio, length]
        for estimator in ("bayes", "maximum_likelihood"):
            # A cdf error of 1e-3 is well within the Monte Carlo error.
            result = bgp.coverage.predictions(key, model, params, 4000, test_sites, estimator=estimator, tol=1e-3)
            row += [cell(result.coverage, "prediction", length, ratio, estimator), int(result.not_converged)]
        rows.append(row)
    print("### Predictions\n")
    common.table(
        ["True noise ratio", "True length", "bayes", "Not converged", "maximum_likelihood", "Not converged"], rows
    )


def main():
    start = time.perf_counter()
    parameter_table("constant", [1.0])
    parameter_table("quadratic", [0.15, -0.65, -0.1, 0.9, -1.0, 1.2])
    prediction_table()
    for name, (title, options) in NORMAL.items():
        normal_table(name, title, options)
    print(f"All eight tables took {(time.perf_counter() - start) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
