"""Deterministic, objective Bayesian analysis of Gaussian-process (kriging) models."""

from . import datasets
from .inference.fit import fit
from .model.densities import log_density, log_likelihood, log_posterior, log_prior
from .model.model import Model, Params
from .model.simulation import simulate
from .posterior.info import ConvergenceWarning
from .posterior.prediction import Prediction, predict, predict_at
from .posterior.result import Posterior
