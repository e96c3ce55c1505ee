"""Simulation studies of how often credible intervals hold the truth."""

from .gaussian_process import parameters, predictions
from .replicates import Coverage, normal_mean, normal_variance, study

__all__ = ["Coverage", "normal_mean", "normal_variance", "parameters", "predictions", "study"]
