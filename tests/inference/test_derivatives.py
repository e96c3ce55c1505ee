"""Every derivative of a fit is held to central differences."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import bayesgp as bgp

RANDOM = np.random.default_rng(4)
SIZE = 24
SITES, NEW = RANDOM.random((SIZE, 2)), np.array([[0.3, 0.6], [1.1, 0.2]])
COVARIATE, ERRORS = RANDOM.normal(size=SIZE), RANDOM.uniform(0.1, 0.3, SIZE)
Y = 4 + np.sin(5 * SITES[:, 0]) + np.cos(3 * SITES[:, 1]) + 0.3 * COVARIATE + 0.2 * RANDOM.normal(size=SIZE)
NUDGES = RANDOM.normal(size=(3, SIZE))
STEP = 0.04


def normal(centre, u):
    return -jnp.sum((u - centre) ** 2) / 2


def summaries(moves, options, fit_options):
    """Fit data that `moves` has changed in y, the sites, a covariate, any known errors and any prior."""
    in_y, in_sites, in_covariate, in_errors, in_prior = moves
    library = np if isinstance(moves, np.ndarray) else jnp

    def warped(sites):
        return library.stack([sites[:, 0] ** (1 + in_sites), sites[:, 1]], axis=1)

    options = dict(options)
    if "noise_std" in options:
        options["noise_std"] = options["noise_std"] * library.exp(
            in_errors * (1 + np.ndim(options["noise_std"]) * NUDGES[2])
        )
    if "prior" in options:
        options["prior"] = Partial(normal, options["prior"] + in_prior)
    model = bgp.Model(warped(SITES), COVARIATE + in_covariate * NUDGES[1], **options)
    posterior = bgp.fit(model, Y + 0.2 * in_y * NUDGES[0], **fit_options)
    prediction = bgp.predict(posterior, warped(NEW), np.array([0.5, -1.0]))
    found = {
        "evidence": posterior.log_evidence,
        "length": library.log(posterior.length.median()),
        "variance": library.log(posterior.variance.quantile(0.25)),
        "coefficient": 10 * posterior.coefficients.quantile(0.9)[1],
        "prediction": 3 * prediction.quantile(0.9),
    }
    if posterior.noise_ratio is not None:
        found["noise_ratio"] = library.log(posterior.noise_ratio.quantile(0.75))
    if posterior.share is not None:
        found["share"] = posterior.share.median()
    if posterior.power is not None:
        found["power"] = posterior.power.median()
    else:
        found["covariance"] = 10 * prediction.covariance()[0]
    return found
