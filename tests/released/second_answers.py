"""The data behind the stored objects of commit fe5a964, and what is asked of each."""

import geopandas as gpd
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bayesgp as bgp

LEVELS = np.array([0.025, 0.5, 0.975])
_RNG = np.random.default_rng(1)
UNIT = _RNG.random((63, 2))
HEIGHT = _RNG.normal(size=63)
Y = np.sin(4 * UNIT @ [1.0, 0.6]) + UNIT[:, 1] + 0.4 * HEIGHT + 0.15 * _RNG.normal(size=63)
METRES = 1000 * UNIT + [180e3, 331e3]
DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.round(90 * UNIT[:, 1]), "D")
SOIL = np.where(HEIGHT > 0, "sand", "clay")
FEW, MANY, NEW = slice(0, 24), slice(0, 60), slice(60, 63)


def cauchy(r):
    return 1 / jnp.sqrt(1 + r**2)


def inputs(kind, rows):
    """The sites and the covariates at these rows, in one of the forms that a user may hold them in."""
    east, north = METRES[rows].T
    if kind == "points":
        points = gpd.GeoSeries(gpd.points_from_xy(east, north), crs=28992)
        return points.to_crs(4326) if rows == NEW else points, pd.DataFrame({"soil": SOIL[rows]})
    if kind == "dates":
        return pd.DataFrame({"east": east, "day": DAYS[rows].tz_localize("Europe/Amsterdam")}), HEIGHT[rows]
    if kind == "globe":
        return np.column_stack([5 + UNIT[rows], 3 * HEIGHT[rows]]), None
    return METRES[rows], HEIGHT[rows]


def of_law(law):
    return {"mean": law.mean(), "std": law.std(), "quantiles": law.quantile(LEVELS)}


def of_posterior(posterior, kind):
    names = (*bgp.Params._fields[:4], "power", "angle")
    marginals = {name: law.quantile(LEVELS) for name in names if (law := getattr(posterior, name)) is not None}
    return marginals | {
        **of_law(bgp.predict(posterior, *inputs(kind, NEW))),
        "kernels": posterior.kernel_probabilities,
        "approximation_error": posterior.approximation_error,
        "error": posterior.info.error,
    }


def of_prediction(prediction, kind):
    frame = prediction.to_frame()
    located = {"x": frame.geometry.x} if kind in ("points", "grid") else {}
    return of_law(prediction) | {"upper": frame["upper"]} | located


def of_model(model, kind):
    u = np.array([5.0, 5.5, 6.0][: 3 if model.anisotropic else 2 if model.per_axis else 1] + [-2.0])
    return {"log_posterior": bgp.log_posterior(model, Y[: len(model.sites)], u)}


def of_estimator(estimator, kind):
    return dict(zip(("mean", "std"), estimator.predict(inputs(kind, NEW)[0], return_std=True), strict=True))


QUESTIONS = {
    "posterior": of_posterior,
    "prediction": of_prediction,
    "average": lambda average, _: of_law(average),
    "marginal": lambda marginal, _: {"quantiles": marginal.quantile(LEVELS)},
    "model": of_model,
    "estimator": of_estimator,
    "record": lambda record, _: {str(k): leaf for k, leaf in enumerate(jax.tree.leaves(record))},
}


def of(name, stored):
    """The answers of an object, as lists. Its name is its class, and then the kind of its inputs or its subject."""
    question, kind = name.split("-")[:2]
    return {key: np.asarray(value, float).tolist() for key, value in QUESTIONS[question](stored, kind).items()}
