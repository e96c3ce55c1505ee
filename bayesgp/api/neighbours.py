"""Which neighbours a fit takes, or whether it needs any."""

import dataclasses
from typing import cast

import numpy as np
from jax.sharding import Mesh

from ..gp.model import (
    Model,
    Response,
    correlations_of,
    has_power,
    is_latent,
    neighbour_pattern,
    unchecked_model,
    with_neighbours_by,
    with_pattern,
)
from ..gp.observation import Observation
from ..gp.targets import PosteriorTarget
from ..gp.transforms import POWER_RANGE, Powers
from ..integrate.modes import rough_peaks
from ..results.predictive import FromParams
from ..runtime.arrays import Array, frozen, has_tracer, to_numpy
from ..runtime.host import on_host
from ..solvers.pattern import Frames, Guide, Pattern, choose_alike, frames_of, needs_guide, neighbours_of

# Up to these many sites, for one, two, and more outer coordinates, an exact fit is about as quick as the approximation.
FEW_SITES = (1000, 400, 300)
_MOST_ROUNDS = 3  # of choosing neighbours; a poor first choice can hide how long a length is
_PILOT_POWERS = np.linspace(*POWER_RANGE, 9)  # under Box-Cox


def with_chosen_neighbours(observation: Observation, mesh: Mesh | None) -> Observation:
    """Choose them under a rough fit, and again if a rough fit with those neighbours would choose others."""
    model, solver = observation.model, observation.solvers[0]
    if (pattern := neighbour_pattern(model)) is None or not chooses_neighbours(observation):
        return observation
    unit, points = np.asarray(solver.design.placement.unit), np.asarray(solver.design.points)

    def frames(guide: Guide | None) -> Frames:
        return frames_of(solver.correlation, unit, points, guide, pattern.groups)

    if pattern.guide is not None:  # start afresh, so that a second fit of `posterior.model` is the same as the first
        observation = observation.with_model(with_neighbours_by(model, None))
    guide = None
    for _ in range(_MOST_ROUNDS):
        target = _pilot(observation, mesh)
        observation = observation._replace(peaks=(found := rough_peaks(target)))
        earlier, guide = guide, solver.guide(target.problem.typical(found.peaks.x[found.best]))
        if choose_alike(frames(earlier), frames(guide)):
            break
        observation = observation.with_model(with_neighbours_by(model, guide))
    return observation


def with_neighbours_for(source: FromParams) -> FromParams:
    """Choose them under given parameters, unless a fit has chosen. The knots' effects come from a pass over them."""
    model, pattern = source.model, neighbour_pattern(source.model)
    if pattern is None or pattern.knots is None or pattern.guide is not None or has_tracer(model):
        return source
    conditioning = frozen(source).conditioning()
    solver = conditioning.solver
    if not needs_guide(solver.correlation, solver.design.noise_shape is not None):
        return source

    def blocks_for(guide: Guide) -> Array:
        return cast(Pattern, neighbour_pattern(with_neighbours_by(model, to_numpy(guide)))).blocks

    guide = solver.guide(conditioning.typical)
    blocks = on_host(blocks_for, guide, pattern.blocks) if has_tracer(guide) else blocks_for(guide)
    return dataclasses.replace(source, model=with_pattern(model, pattern._replace(blocks=blocks)))


def chooses_neighbours(observation: Observation) -> bool:
    """Tell whether the parameters decide which sites are near."""
    solver = observation.solvers[0]
    is_exact = observation.model.neighbours is None
    return not is_exact and needs_guide(solver.correlation, solver.design.noise_shape is not None)


def _pilot(observation: Observation, mesh: Mesh | None) -> PosteriorTarget:
    """Return the target of a rough fit, in which one kernel stands for all."""
    powers = Powers.single()
    if has_power(observation.model):
        powers = Powers(_PILOT_POWERS, np.zeros(len(_PILOT_POWERS)))
    problems = observation.for_engines(observation.problems(powers))
    return observation.target(problems[len(problems) // 2], mesh)


def order_of(model: Model) -> int:
    """Return the order of the matrices that a fit factorises."""
    pattern = neighbour_pattern(model)
    return len(model.sites) if pattern is None else pattern.blocks.shape[1]


def exact_if_few(model: Model, response: Response) -> Model:
    """Return the model that a fit takes, which is exact if the sites are few. The densities keep theirs."""
    parameters = len(FEW_SITES) if is_latent(model, response) else correlations_of(model, response)[0].size
    if len(model.sites) <= FEW_SITES[min(parameters, len(FEW_SITES)) - 1]:
        return with_pattern(model, None)
    if model.neighbours is not None:
        return model
    return with_pattern(model, _by_site(model) if is_latent(model, response) else None)


def _by_site(model: Model) -> Pattern | None:
    """Return a pattern that merges the rows of each site, if the sites are so few that it approximates nothing."""
    if has_tracer(model.sites, model.noise_std):
        return None
    errors = np.broadcast_to(0.0 if model.noise_std is None else model.noise_std, len(model.sites))
    keys = np.column_stack([model.sites, errors * model.nugget])  # beside a nugget, only equal errors merge
    places = len(np.unique(keys, axis=0))
    if places > min(FEW_SITES[-1], len(keys) / 3):
        return None
    # So many put every place into the head, and leave room for every regressor in the prior.
    neighbours = max(neighbours_of(places) + 1, len(model.coefficient_names))
    return neighbour_pattern(with_neighbours_by(unchecked_model(vars(model) | {"neighbours": neighbours}), None))
