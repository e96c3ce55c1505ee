"""The model: inputs and their checks, kernels, trends, the likelihood, the prior and their derivatives."""
