"""The data behind the stored objects in this folder, and what is asked of each."""

import jax
import numpy as np

import bayesgp as bgp

LEVELS = np.array([0.025, 0.5, 0.975])
ORIGIN = np.array([5e5, 5.7e6, 1.7e9])  # UTM metres and Unix seconds, which float32 cannot hold


def data(dimension=2):
    """Sites, a covariate and values, then new sites and their covariate."""
    rng = np.random.default_rng(0)
    unit_sites, covariate = rng.random((23, dimension)), rng.normal(size=23)
    y = np.sin(5 * unit_sites).sum(axis=1) + 0.5 * covariate + 0.2 * rng.normal(size=23)
    sites = 10 * unit_sites + ORIGIN[:dimension]
    return sites[:20], covariate[:20], y[:20], sites[20:], covariate[20:]


def of_prediction(prediction):
    return {"mean": prediction.mean(), "std": prediction.std(), "quantiles": prediction.quantile(LEVELS)}


def of_marginals(posterior):
    marginals = {name: getattr(posterior, name, None) for name in (*bgp.Params._fields[:4], "power", "angle")}
    return {name: marginal.quantile(LEVELS) for name, marginal in marginals.items() if marginal is not None}


def of_posterior(posterior):
    new_sites, new_covariate = data(posterior.model.sites.shape[1])[3:]
    rule = {"nodes": posterior.weights @ posterior.nodes, "error": posterior.info.error}
    return of_marginals(posterior) | of_prediction(bgp.predict(posterior, new_sites, new_covariate)) | rule


def of_estimator(estimator):
    return dict(zip(("mean", "std"), estimator.predict(data()[3], return_std=True), strict=True))


def of_model(model):
    return {"log_posterior": bgp.log_posterior(model, data()[2], [1.0, -2.0])}


def of_record(record):
    return {str(k): leaf for k, leaf in enumerate(jax.tree.leaves(record))}


QUESTIONS = {
    "posterior": of_posterior,
    "batch": of_marginals,
    "marginal": lambda marginal: {"quantiles": marginal.quantile(LEVELS)},
    "prediction": of_prediction,
    "estimator": of_estimator,
    "model": of_model,
    "record": of_record,
}


def of(name, stored):
    """The answers of an object, as lists. Its name starts with its kind."""
    found = QUESTIONS[name.split("-")[0]](stored)
    return {key: np.asarray(value, float).tolist() for key, value in found.items()}
