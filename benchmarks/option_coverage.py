"""How often 95% prediction intervals hold a new value, for each option, with data simulated from that model.

python benchmarks/option_coverage.py [REPLICATES]
"""

import sys

import jax
import numpy as np
from common import table

import bayesgp as bgp

SITES = np.random.default_rng(0).random((30, 2))
NEW_SITES = 10  # uniform, and drawn afresh for each replicate
TOL = 1e-3  # well below the standard error
TRUTH = bgp.Params(length=0.3, noise_ratio=0.1, variance=1.0, coefficients=[1.0])
STATED = TRUTH._replace(noise_ratio=None)

# For each study, the model's options and the parameters that its data come from.
STUDIES = {
    "default": ({}, TRUTH),
    '`transform="log"`': ({"transform": "log"}, TRUTH),
    '`transform="box_cox"`, power 0.3': (
        {"transform": "box_cox"},
        TRUTH._replace(variance=0.5, power=0.3),
    ),
    '`kernel="matern"`, data from Matérn 3/2': ({"kernel": "matern"}, TRUTH._replace(kernel=1)),
    '`kernel="spherical"`, range 0.5': ({"kernel": "spherical"}, TRUTH._replace(length=0.5)),
    "`noise_ratio=0.1`": ({"noise_ratio": 0.1}, STATED),
    "`noise_ratio=0`": ({"noise_ratio": 0.0}, STATED),
    "`noise_std` from 0.1 to 0.6, `nugget=False`": (
        {"noise_std": np.linspace(0.1, 0.6, len(SITES)), "nugget": False},
        STATED,
    ),
}


def new_sites(key):
    return jax.random.uniform(key, (NEW_SITES, 2))


def studies(replicates):
    for name, (options, truth) in STUDIES.items():
        model = bgp.Model(SITES, **options)
        found = bgp.coverage.predictions(jax.random.key(0), model, truth, replicates, new_sites, tol=TOL)
        yield name, f"{found.coverage:.3f}", f"{found.standard_error:.3f}", int(found.not_converged)


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    table(["Model", "Coverage", "Standard error", "Not converged"], studies(replicates))
