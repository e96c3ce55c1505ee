"""The data behind the stored objects of commit 5e2f856, and what is asked of each."""

import numpy as np
import pandas as pd

import bayesgp as bgp

LEVELS = np.array([0.025, 0.5, 0.975])
_RNG = np.random.default_rng(2)
SITES = _RNG.random((23, 2))
WELL = np.resize([3.0, 17.0, 40.0, 8.0], 23)
FIELD = np.sin(4 * SITES @ [1.0, 0.6]) + SITES[:, 1] + 0.5 * (WELL == 17) + 0.2 * _RNG.normal(size=23)
OLD, NEW = slice(0, 20), slice(20, 23)
Y, ERRORS = FIELD[OLD], np.linspace(0.05, 0.3, 20)


def informed(u):
    return -((u + 1.5) ** 2).sum() / 2


def sites(kind, rows):
    if kind not in ("wells", "farms"):
        return SITES[rows]
    labels = WELL[rows] if kind == "wells" else [f"farm {well:.0f}" for well in WELL[rows]]
    return pd.DataFrame({"east": SITES[rows, 0], "north": SITES[rows, 1], "group": labels})


def of_law(law, _=None):
    return {"quantiles": law.quantile(LEVELS), "cdf": law.cdf(0.6)}


def of_posterior(posterior, kind):
    names = ("length", "noise_ratio", "variance", "coefficients", "share")
    marginals = {name: law.quantile(LEVELS) for name in names if (law := getattr(posterior, name)) is not None}
    return marginals | of_law(bgp.predict(posterior, sites(kind, NEW))) | {"log_evidence": posterior.log_evidence}


def of_prediction(prediction, kind):
    """Moments and new averages are asked only on the scale of the process, where no tail is cut."""
    if kind in ("log", "poisson", "binomial"):
        return of_law(prediction)
    return of_law(prediction) | {"mean": prediction.mean(), "average": prediction.average().quantile(LEVELS)}


def of_model(model, kind):
    """A difference of log densities is free of their constant."""
    u = np.full({"errors": 2, "nugget": 3, "sum": 3}.get(kind, 1), -1.0)
    return {"gain": bgp.log_posterior(model, Y, u) - bgp.log_posterior(model, Y, u / 2)}


def of_estimator(estimator, kind):
    return of_posterior(estimator.posterior_, kind) | {"mean": estimator.predict(SITES[NEW])}


def of_draws(draws, _):
    return {name: value for name, value in draws._asdict().items() if value is not None}


QUESTIONS = {
    "posterior": of_posterior,
    "prediction": of_prediction,
    "average": of_law,
    "marginal": of_law,
    "model": of_model,
    "estimator": of_estimator,
    "draws": of_draws,
    "loo": lambda left_out, _: {name: getattr(left_out, name) for name in ("mean", "cdf", "log_density")},
}


def of(name, stored):
    """The answers of an object, as lists. Its name is its class, and then its subject."""
    question, kind = name.split("-")[:2]
    return {key: np.asarray(value, float).tolist() for key, value in QUESTIONS[question](stored, kind).items()}
