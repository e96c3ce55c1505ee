"""A traced fit of any model but the paper's: the plain fit, run on the host and padded to shapes that are known ahead.

A model with one outer coordinate, no neighbours and no hidden values is traced as it stands, and never comes here.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from ..gp.model import Model, Response, error_unit, has_power, is_latent, neighbour_pattern, response_for, with_pattern
from ..gp.observation import Observation, observe
from ..gp.transforms import Powers
from ..results.info import cause_code
from ..results.posterior import Posterior, with_inputs, without_emulators
from ..results.power_grid import PowerGrid
from ..runtime.arrays import Array, choose_tree, frozen, xp
from ..runtime.derivatives import no_derivative, with_fallback
from ..runtime.host import on_host, padded
from ..runtime.threads import one_blas_thread
from .integration import (
    MORE_POWERS,
    Plan,
    attempt,
    first_power_grid,
    integrate,
    posterior_of,
    targets_of,
    with_finer_grids,
)
from .neighbours import chooses_neighbours, order_of, with_chosen_neighbours


class _Found(NamedTuple):
    """What a fit adds to its inputs, which so need not travel back from the host."""

    posterior: Posterior  # without its model and its response
    blocks: tuple[Array, Array] | None  # those of any neighbours that it chose, and the wider ones
    error_unit: Array | None  # for known errors, which only a concrete `y` can choose well

    @staticmethod
    def of(observation: Observation, posterior: Posterior) -> "_Found":
        pattern = neighbour_pattern(posterior.model)
        blocks = (pattern.blocks, pattern.wider) if pattern and chooses_neighbours(observation) else None
        model, response = observation.model, observation.response
        unit = frozen(error_unit(model, response)) if np.ndim(model.noise_std) else None  # type: ignore[arg-type]
        return _Found(with_inputs(posterior, None, None), blocks, unit)  # type: ignore[arg-type]


def fit_on_host(observation: Observation, method: str, tol: Array) -> Posterior:
    """Return what a plain fit would. A derivative is that of its first try, at nodes that the host has placed."""
    plan = _plan(method, tol)
    like = jax.eval_shape(lambda: _largest(observation, plan))

    def plain(inputs: tuple[Observation, Array]) -> _Found:
        observation, tol = inputs
        arguments = observation.model, observation.response, observation.is_valid, tol
        return on_host(functools.partial(_plain, method), arguments, like)

    def differentiable(inputs: tuple[Observation, Array]) -> _Found:
        observation, tol = inputs
        found = attempt(observation, plan._replace(tol=tol), *first_power_grid(observation, plan))
        return padded(_Found.of(observation, posterior_of(observation, found, tol)), like)

    if is_latent(observation.model, observation.response) or neighbour_pattern(observation.model) is not None:
        message = (
            "With neighbours, censored values or counts, fit has no derivative. Differentiate log_posterior instead."
        )
        found = plain(no_derivative((observation, tol), message))
    else:
        found = with_fallback(plain, differentiable, (observation, tol), hard=observation)
    return _completed(found, observation.model, observation.response)


def _plan(method: str, tol: Array) -> Plan:
    """Start with the most nodes for a power, since no padding could stand for them."""
    return Plan.of(method, tol)._replace(powers=MORE_POWERS)


def _largest(observation: Observation, plan: Plan) -> _Found:
    """Return a result whose shapes hold that of any try. Only those shapes are ever computed."""
    finest = with_finer_grids(plan, targets_of(observation, plan, Powers.single())[0])
    grid = PowerGrid.even(MORE_POWERS) if has_power(observation.model) else None
    return _Found.of(observation, posterior_of(observation, attempt(observation, finest, grid, 0), plan.tol))


def _plain(method: str, arguments: tuple[Model, Response, Array, Array]) -> _Found | None:
    """Fit as a plain call does, but return None for input that it would refuse."""
    model, response, is_valid, tol = arguments
    if not is_valid or any(np.isnan(leaf).any() for leaf in jax.tree.leaves(arguments)):
        return None
    response = response_for(model, response.y, response.sides, response.shift)  # only now can `y` set the error unit
    try:
        with one_blas_thread(order_of(model)):
            observation = with_chosen_neighbours(observe(model, response), None)
            posterior = posterior_of(observation, integrate(observation, _plan(method, tol)), tol)
    except MemoryError:
        raise
    except ValueError:  # a refusal that takes concrete values, as when a covariate separates the counts
        return None
    # A second try may sample hidden values, and leave no emulator. So the result has room for none.
    return _Found.of(observation, without_emulators(posterior) if is_latent(model, response) else posterior)


def _completed(found: _Found, model: Model, response: Response) -> Posterior:
    info = found.posterior.info
    failed = xp.isnan(info.error)
    if found.blocks is not None and (pattern := neighbour_pattern(model)) is not None:
        blocks, wider = choose_tree(failed, (pattern.blocks, pattern.wider), found.blocks)
        model = with_pattern(model, pattern._replace(blocks=blocks, wider=wider, guide=np.zeros(0)))
    info = info._replace(cause=xp.where(failed, cause_code("invalid"), info.cause))
    response = response._replace(error_unit=found.error_unit)
    return with_inputs(dataclasses.replace(found.posterior, info=info), model, response)
