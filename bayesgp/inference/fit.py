"""`fit`: check the inputs, integrate, and report on the result."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jax.sharding import Mesh

from ..engines import METHODS
from ..inputs import Values, choose, read_one_fraction
from ..model.checks import check_fit_memory
from ..model.model import Model, error_unit, neighbour_pattern, require_model
from ..model.space import space_of
from ..model.transforms import Powers
from ..posterior.assembly import assemble
from ..posterior.info import warn_unless_converged
from ..posterior.posterior import Posterior
from ..runtime.arrays import Array
from ..runtime.boundary import public
from ..runtime.derivatives import no_derivative
from ..runtime.devices import device_count
from ..runtime.threads import one_blas_thread
from ..solvers.sharing import sharing
from .checks import warn_of_data
from .integration import Plan, integrate
from .observation import Observation, observe

_USUAL_TOL = 1e-4
_LOOSE_TOL = 1e-2  # where nodes are costly or many, and the approximation errs by as much
_MOST_USUAL_LENGTHS = 2


def read_tol(model: Model, tol: Values | None) -> Array:
    is_usual = model.neighbours is None and space_of(model).lengths <= _MOST_USUAL_LENGTHS
    default = _USUAL_TOL if is_usual else _LOOSE_TOL
    return read_one_fraction(default if tol is None else tol, "tol")


@public
def fit(
    model: Model, y: Values, method: str = "auto", tol: Values | None = None, *, mesh: Mesh | None = None
) -> Posterior:
    """The posterior of all the parameters under the reference prior, by quadrature.

    Args:
        model: the sites, the kernel, the regressors, and what is known about the scale of `y` and its noise.
        y: (n,) observed values.
        method: "spectral" (one length only), "sparse_grid" (the paper's engine), or "auto" for the fastest. With
            more than two lengths, low-discrepancy points take the sparse grid's place.
        tol: the largest error that the quadrature may leave in any marginal or predictive cdf: 1e-4 unless given, or
            1e-2 with `neighbours`, `anisotropic` or more than two lengths. A fit that misses it warns, and
            `info.converged` is false.
        mesh: devices to spread the matrix factorisations over. The result does not depend on it.

    It works under `jax.jit` and `jax.vmap`, and can be differentiated in `y`.
    """
    return _fit(model, y, method, tol, mesh, observe)


@public
def fit_several(model: Model, ys: Sequence[Values], method: str, tol: Values | None) -> list[Posterior]:
    """`fit` for each of several concrete `ys`. With one length, a slice that they have in common is taken once."""
    if len(ys) == 1 or space_of(model).lengths > 1 or model.neighbours or _units_differ(model, ys):
        return [fit(model, y, method, tol) for y in ys]
    residuals = np.concatenate([observe(model, y).problems(Powers.single())[0].data.residual for y in ys])
    solvers = tuple(sharing(solver, residuals) for solver in observe(model, ys[0]).solvers)
    return [_fit(model, y, method, tol, None, lambda *data: observe(*data)._replace(solvers=solvers)) for y in ys]


def _units_differ(model: Model, ys: Sequence[Values]) -> bool:
    """Whether the values call for different units of the known errors, and so for different matrices."""
    return model.noise_std is not None and len({float(error_unit(observe(model, y).model)) for y in ys}) > 1


def _fit(
    model: Model,
    y: Values,
    method: str,
    tol: Values | None,
    mesh: Mesh | None,
    observe: Callable[[Model, Values], Observation],
) -> Posterior:
    require_model(model)
    choose("method", method, METHODS)
    device_count(mesh)
    check_fit_memory(len(model.sites), exact=neighbour_pattern(model) is None)
    tolerance = no_derivative(read_tol(model, tol), "fit has no derivative in tol.")
    model = no_derivative(model, "fit has no derivative in the model's arrays, only in y. log_posterior has.")
    with one_blas_thread(len(model.sites)):
        observation = observe(model, y)
        warn_of_data(observation.model, observation.space.noise, observation.neighbours, observation.y)
        problem, total = integrate(observation, Plan(method, tolerance, tolerance, mesh))
        posterior = assemble(observation.model, observation.y, problem, total, tolerance)
    warn_unless_converged(posterior.info)
    # Under jit, a concrete model stays so, and its sites can still be searched.
    return dataclasses.replace(posterior, model=observation.model)
