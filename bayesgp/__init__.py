"""Deterministic, objective Bayesian analysis of Gaussian-process (kriging) models."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import coverage, datasets
from .api.densities import log_likelihood, log_posterior, log_prior, posterior_derivatives, posterior_mode
from .api.fit import fit
from .api.given import log_density, simulate
from .api.loo import loo
from .api.maximum_likelihood import maximum_likelihood
from .api.predict import predict, predict_at
from .gp.kernel import Kernel
from .gp.model import Model
from .gp.parameters import Params
from .results.grid import grid
from .results.info import ConvergenceWarning
from .results.posterior import Posterior
from .results.prediction import Prediction
from .storage import load, save

__all__ = [
    "ConvergenceWarning",
    "Kernel",
    "Model",
    "Params",
    "Posterior",
    "Prediction",
    "coverage",
    "datasets",
    "fit",
    "grid",
    "load",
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
    "save",
    "simulate",
]


if TYPE_CHECKING:
    from . import plot as plot
    from . import sklearn as sklearn
else:  # hidden from a type checker, which would take every misspelt name for a module

    def __getattr__(name: str) -> ModuleType:
        """`plot` and `sklearn` need optional libraries, so they load on first use."""
        if name in ("plot", "sklearn"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
