"""At one value of its parameters, a model is a plain Gaussian distribution about a known mean."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Float

from ..covariance.terms import Correlation
from ..runtime.arrays import Array, to_numpy, xp
from ..solvers import trends
from .model import Model, monomials_of
from .reading import Truth
from .space import Space, space_of
from .transforms import Transform, fixed_transform


class Given(NamedTuple):
    space: Space  # with the outer ones as its only coordinates
    u: Float[Array, " outer"]
    kernel: Array  # a position among the model's kernels
    transform: Transform


def outer_of(correlation: Correlation, truth: Truth) -> Float[Array, " outer"]:
    return correlation.parameters(xp.log(truth.length).ravel(), truth.angle, truth.share, truth.noise_ratio)


def given(model: Model, truth: Truth) -> Given:
    free = space_of(model)
    # Under a trace a refused kernel or noise ratio is NaN. Zero times that carries it into u, as no integer could.
    u = outer_of(free.correlation, truth) + 0 * (truth.kernel + truth.noise_ratio)
    return Given(
        space=dataclasses.replace(free, noise=free.noise.given(truth.noise_ratio, truth.variance)),
        u=u,
        kernel=xp.nan_to_num(truth.kernel).astype(int),
        transform=fixed_transform(model, truth.power, truth.shift, truth.centre),
    )


def trend_at(
    model: Model, truth: Truth, sites: Float[Array, "m d"], covariates: Float[Array, "m q"]
) -> Float[Array, " m"]:
    return trends.regressors(xp.hstack(to_numpy([sites, covariates])), monomials_of(model)) @ truth.coefficients
