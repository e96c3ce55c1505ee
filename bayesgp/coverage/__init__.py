"""These simulation studies measure how often credible intervals hold the truth."""

from .gaussian_process import parameters, predictions
from .normal import normal_mean, normal_variance
from .replicates import Coverage, study

__all__ = ["Coverage", "normal_mean", "normal_variance", "parameters", "predictions", "study"]
