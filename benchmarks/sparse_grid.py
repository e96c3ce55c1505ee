"""The paper's Meuse table, redone beside bbai, and the hand Hessian beside autodiff."""

import warnings
from functools import partial

import common
import jax
import numpy as np
from common import table, timed

import bayesgp as bgp


def by_tolerance(sites, covariates, y):
    warnings.simplefilter("ignore", bgp.ConvergenceWarning)  # the table reports it
    model, rows = bgp.Model(sites, covariates), []
    quantiles = common.exact_quantiles(model, y)
    bgp.fit(model, y, "sparse_grid", 1e-2)
    for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        ours, posterior = timed(partial(bgp.fit, model, y, "sparse_grid", tol), 3)
        theirs, peer = timed(partial(common.fit_bbai, sites, covariates, y, tol), 3 if tol == 1e-4 else 1)
        marginals = (getattr(posterior, name).quantile([0.25, 0.5, 0.75]) for name in common.MARGINALS[:3])
        quartiles = [" ".join(f"{value:.3f}" for value in values) for values in marginals]
        counts = (
            int(np.count_nonzero(posterior.weights)),
            int(posterior.info.evaluations),
            bool(posterior.info.converged),
        )
        peers = (len(peer.weight_vector_), theirs, common.bbai_cdf_error(peer, quantiles))
        rows.append((f"{tol:.0e}", *counts, ours, common.cdf_error(posterior, quantiles), *quartiles, *peers))
    header = [
        "tol",
        "Nodes",
        "Factorisations",
        "Converged",
        "Seconds",
        "cdf error",
        "Length",
        "Noise ratio",
        "Variance",
    ]
    table([*header, "bbai nodes", "bbai seconds", "bbai cdf error"], rows)
    print(f"At tol=1e-3 we take 1/{rows[2][-2] / rows[1][4]:.1f} of bbai's time at 1e-4.")


def hessians(sites, covariates, y):
    model = bgp.Model(sites, covariates)
    u = bgp.posterior_mode(model, y).u
    by_hand = jax.jit(lambda u: bgp.posterior_derivatives(model, y, u).hessian)
    automatic = jax.jit(jax.hessian(partial(bgp.log_posterior, model, y)))
    hand, auto = (1000 * timed(partial(hessian, u), 21, True)[0] for hessian in (by_hand, automatic))
    print(f"Hessian: {hand:.1f} ms by hand, {auto:.1f} ms by jax.hessian, a ratio of {auto / hand:.1f}.")


if __name__ == "__main__":
    by_tolerance(*bgp.datasets.meuse())
    hessians(*bgp.datasets.meuse())
