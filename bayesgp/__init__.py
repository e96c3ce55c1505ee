"""Deterministic, objective Bayesian analysis of Gaussian-process (kriging) models."""

import importlib
from types import ModuleType

from . import coverage, datasets
from .inference.fit import fit
from .inference.loo import loo
from .inference.maximum_likelihood import maximum_likelihood
from .inference.mode import posterior_mode
from .model.densities import log_density, log_likelihood, log_posterior, log_prior
from .model.derivatives import posterior_derivatives
from .model.model import Model, Params
from .model.simulation import simulate
from .posterior.info import ConvergenceWarning
from .posterior.prediction import Prediction, predict, predict_at
from .posterior.result import Posterior

__all__ = [
    "ConvergenceWarning",
    "Model",
    "Params",
    "Posterior",
    "Prediction",
    "coverage",
    "datasets",
    "fit",
    "log_density",
    "log_likelihood",
    "log_posterior",
    "log_prior",
    "loo",
    "maximum_likelihood",
    "posterior_derivatives",
    "posterior_mode",
    "predict",
    "predict_at",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    """`plot` and `sklearn` need optional libraries, so they load on first use."""
    if name in ("plot", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
