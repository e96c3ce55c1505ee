"""This module checks that the parts of a loaded posterior belong together, since older files have no checksum."""

import jax
import numpy as np

from ..gp import counts, options
from ..gp.model import has_power, kernels_of, metrics_of, neighbour_pattern
from ..gp.space import space_of
from ..gp.subsets import arrays_by_row
from ..inputs import choose
from ..results.posterior import Posterior, solution_of
from ..runtime.arrays import take_tree
from ..solvers import trends


def check_consistent(posterior: Posterior) -> None:
    """Raise unless the model's options are valid, and the arrays have the shapes that the model implies."""
    while np.ndim(posterior.info.error):  # the members of a batch from `vmap` have the same shapes
        posterior = take_tree(posterior, 0)
    model, solution = posterior.model, solution_of(posterior)
    count, _ = model.sites.shape
    choose("trend", model.trend, trends.TRENDS)
    choose("family", model.family, counts.FAMILIES)
    options.read_transform(model.transform, model.trend)
    options.check_dimension(options.read_kernel(model.kernel), metrics_of(model))
    kernels, coordinates = len(kernels_of(model)), space_of(model).size
    shapes = [
        ("y", posterior.y.shape, (count,)),
        ("length", posterior.length.shape, space_of(model).shape_of(space_of(model).table["length"])),
        ("coefficients", posterior.coefficients.shape, (len(model.coefficient_names),)),
        ("kernel_probabilities", posterior.kernel_probabilities.shape, (kernels,)),
        ("the kernels' shares", solution.rules.shares.shape, (kernels,)),
        ("nodes", posterior.nodes.shape, (*posterior.weights.shape, coordinates)),
        *(("a rule", rule.nodes.shape, (*rule.weights.shape, coordinates)) for rule in solution.rules.by_kernel),
    ]
    for name, values in arrays_by_row(model).items():
        is_table = name in ("sites", "covariates")
        shapes.append((name.lstrip("_"), values.shape[:-1] if is_table else values.shape, (count,)))
    if (pattern := neighbour_pattern(model)) is not None:
        shapes.append(("the order of the sites", pattern.place.shape, (count,)))
    for name, found, expected in shapes:
        if found != expected:
            raise ValueError(f"{name} has shape {found}, where the model needs {expected}")
    if (posterior.power is not None) != has_power(model):
        raise ValueError(f"its power does not go with transform={model.transform!r}")
    data = jax.tree.leaves((model.sites, model.covariates, posterior.y, posterior.weights))
    if posterior.info.converged and not all(part.dtype == float and np.isfinite(part).all() for part in data):
        raise ValueError("its data or weights are not all finite float64 numbers")
