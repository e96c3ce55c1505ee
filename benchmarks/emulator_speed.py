"""Fits with many lengths, each in a new process, beside SMT and scikit-learn.

Times leave out imports, and include compiling.
"""

import json
import sys
import time
import warnings

import numpy as np
from common import in_new_process, table
from emulators import fit_scikit_learn, fit_smt
from simulators import runs

import bayesgp as bgp

NAMES = ("Ishigami", "Friedman", "Borehole", "Wing", "Friedman, 5 idle")
NEW_SITES = 1000


def measure(who, name):
    sites, y = runs(name)
    start = time.perf_counter()
    if who in ("smt", "scikit-learn"):
        (fit_smt if who == "smt" else fit_scikit_learn)(sites, y)
        return time.perf_counter() - start
    posterior = bgp.fit(bgp.Model(sites, kernel="matern52", per_axis=True), y)
    converged, fitted = bool(posterior.info.converged), time.perf_counter()
    np.asarray(bgp.predict(posterior, np.random.default_rng(0).random((NEW_SITES, sites.shape[1]))).mean())
    return fitted - start, converged, time.perf_counter() - fitted


def row(name):
    ours, smt, scikit_learn = (
        in_new_process(__file__, "--measure", who, name) for who in ("ours", "smt", "scikit-learn")
    )
    return name, *runs(name)[0].shape[::-1], *ours, smt, scikit_learn


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        warnings.simplefilter("ignore")  # the table says what converged
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        header = [
            "Function",
            "Inputs",
            "Sites",
            "Our fit (s)",
            "Converged",
            "Predict (s)",
            "SMT (s)",
            "scikit-learn (s)",
        ]
        table(header, map(row, NAMES))
