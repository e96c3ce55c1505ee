"""This module opens the pickles of commit 860552c, which name classes by their paths and hold internal units.

Each path that is gone is a module of stand-ins here. One that a user can hold turns into today's object as it is
read. Such a pickle also names classes that are still in place, with the same fields: `Model`, `Params`, `Info`,
`Data`, `Targets`, `Standard`, `Axis`, `Spline`, the families and the results of point estimates. It names
`Design` too, whose old attributes are read by name. Leading axes are those of a batch from `vmap`.
"""

import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from ..covariance.points import Placement, embed
from ..gp.model import Model, metrics_of, unchecked_model
from ..gp.reading import NewSites, Truth
from ..inputs import Labels, Layout
from ..integrate.interpolation import Axis
from ..integrate.rules import Cloud, Rule
from ..integrate.surface import Grid, Surface
from ..integrate.target import Derivatives
from ..results.distribution import Marginal, variable_of
from ..results.laws import Mixture, Table
from ..results.links import WHOLE_LINE, Logarithm
from ..results.posterior import Posterior
from ..results.prediction import Prediction
from ..results.solution import Rules, Solution
from ..results.sources import FromParams, FromPosterior, Source
from ..results.variables import Variable
from ..runtime.boundary import require_float64
from ..runtime.settings import own_settings
from ..solvers import trends


class _OldFrame(NamedTuple):
    origin: np.ndarray
    unit: np.ndarray


class _OldSurface(NamedTuple):
    axes: tuple[Axis, ...]
    origin: np.ndarray
    rotation: np.ndarray
    offset: np.ndarray
    mass: np.ndarray


class _Migrating:
    """This stand-in becomes what `convert` makes of its old attributes."""

    convert: ClassVar[Callable[[SimpleNamespace], object]]

    def __setstate__(self, state: dict[str, object]) -> None:
        old = {name.lstrip("_"): _as_numpy(value) for name, value in state.items()}
        with own_settings(frozenset()):
            new = type(self).convert(SimpleNamespace(**old))
        vars(self).update(vars(new))
        self.__class__ = type(new)  # type: ignore[assignment]


def _as_numpy(value: object) -> object:
    if hasattr(value, "to_basis") or isinstance(value, SimpleNamespace):  # a design or a rule, by their old attributes
        return SimpleNamespace(**{name: _as_numpy(part) for name, part in vars(value).items()})
    require_float64(value, "pickle")
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, value)


def _table(old: SimpleNamespace) -> Marginal:
    return Marginal(Variable(Table(old.axis, old.spline, old.width), Logarithm()))


def _mixture(old: SimpleNamespace) -> Marginal:
    """Convert an old mixture, whose axis of components came before its shape."""
    axis = old.weights.ndim - 1
    location, scale = (np.moveaxis(part, axis, -1) for part in (old.location, old.scale))
    weights = old.weights.reshape(*old.weights.shape[:-1], *(1,) * (location.ndim - axis - 1), -1)
    return Marginal(
        Variable(Mixture(weights, location, scale, old.family), Logarithm() if old.logarithmic else WHOLE_LINE)
    )


def _in_user_units(nodes: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Convert old nodes, whose lengths were shares of the sites' extent."""
    return nodes + np.concatenate([np.log(unit), np.zeros_like(unit[..., :1])], axis=-1)[..., None, :]


def _rules(rule: SimpleNamespace, unit: np.ndarray) -> Rules:
    nodes = _in_user_units(rule.nodes, unit)
    return Rules((Rule(nodes, rule.weights, rule.starts, rule.rows, rule.width),), np.ones((*rule.rows.shape, 1)), None)


def _posterior(old: SimpleNamespace) -> Posterior:
    model, batch = old.model, old.y.shape[:-1]
    sites = model.sites.reshape(-1, *model.sites.shape[-2:])
    metrics = metrics_of(model)
    units = [Placement.of(metrics, embed(metrics, one)).extent for one in sites]
    unit = np.reshape(units, (*batch, -1))
    density: Surface | Cloud
    if isinstance(old.density, Cloud):
        density = Cloud(_in_user_units(np.asarray(old.density.nodes), unit), old.density.mass)
    else:
        axes, origin, rotation, offset, mass = old.density
        density = Surface(Grid(axes, origin + np.log(unit), rotation, offset[..., None]), mass)
    rules = _rules(old.rule, unit)
    return Posterior(
        length=old.length,
        noise_ratio=old.noise_ratio,
        variance=old.variance,
        coefficients=old.coefficients,
        power=None,
        kernel_probabilities=rules.shares,
        approximation_error=np.zeros(batch),
        info=old.info,
        nodes=old.nodes,
        weights=old.weights,
        model=model,
        y=old.y,
        _solution=Solution(rules, (density,), old.tol),
    )


def _sites(design: SimpleNamespace, points: np.ndarray) -> np.ndarray:
    coordinates = points * design.frame.unit[..., None, :] + design.frame.origin[..., None, :]
    if not design.geographic:
        return coordinates
    x, y, z = np.moveaxis(coordinates, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def _covariates(design: SimpleNamespace, regressors: np.ndarray, dimension: int) -> np.ndarray:
    """Recover the covariates from regressors in the design's basis, where their columns follow the trend's."""
    standardised = (regressors @ design.triangle)[..., len(trends.monomials(design.trend, dimension, 0)) :]
    return standardised * design.standard.spread[..., None, dimension:] + design.standard.centre[..., None, dimension:]


def _model(old: SimpleNamespace, sites: np.ndarray, covariates: np.ndarray, trend: str) -> Model:
    options = {name: getattr(old.design, name) for name in ("kernel", "per_axis", "geographic")}
    unnamed = {"_labels": Labels(), "max_sites": old.max_sites}
    return unchecked_model({"sites": sites, "covariates": covariates, "trend": trend} | options | unnamed)


def _prediction(old: SimpleNamespace) -> Prediction:
    """Convert an old prediction. It held no model, so one is rebuilt from its design."""
    design, data = old.design, old.data
    sites, new_sites = _sites(design, design.points), _sites(design, old.targets.points)
    rules, y = _rules(old.rule, design.frame.unit), data.scale[..., None] * data.residual
    source: Source
    if old.variance is None:
        model = _model(old, sites, _covariates(design, design.basis, sites.shape[-1]), design.trend)
        source = FromPosterior(model, y + (design.basis @ data.fitted[..., None])[..., 0], rules, 1)
        new = NewSites(new_sites, _covariates(design, old.targets.regressors, sites.shape[-1]))
    else:
        # It held the data less their known mean. A covariate that is zero at the sites brings that mean back.
        values, one = np.exp(rules.by_kernel[0].nodes[..., 0, :]), np.ones_like(old.variance)
        length = values[..., :-1] if design.per_axis else values[..., 0]
        truth = Truth(length, values[..., -1], old.variance, one[..., None], 0 * one, 0 * one, one, 0 * one)
        source = FromParams(_model(old, sites, np.zeros_like(y)[..., None], "zero"), y, truth)
        new = NewSites(new_sites, old.base[..., None])
    stored = None if old.stored is None else variable_of(old.stored)
    layout = Layout(new_sites.shape[-2:-1])
    return Prediction(info=old.info, _source=source, _new=new, _noise=old.noise, _stored=stored, _layout=layout)


def _stand_in(convert: Callable[[SimpleNamespace], object]) -> type:
    return type("Migrating", (_Migrating,), {"convert": staticmethod(convert)})


_PATHS: dict[str, dict[str, type]] = {
    "model.derivatives": {"Derivatives": Derivatives},
    "model.geometry": {"Frame": _OldFrame},
    "posterior.cloud": {"Cloud": Cloud},
    "posterior.distributions": {"Mixture": _stand_in(_mixture), "Table": _stand_in(_table)},
    "posterior.prediction": {"Prediction": _stand_in(_prediction)},
    "posterior.result": {"Posterior": _stand_in(_posterior)},
    "posterior.rule": {"Rule": SimpleNamespace},
    "posterior.surface": {"Surface": _OldSurface},
}


def register() -> None:
    for path, classes in _PATHS.items():
        module = ModuleType(f"bayesgp.{path}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
