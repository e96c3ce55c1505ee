"""Our objects are stored as plain records: dictionaries, lists, numbers, strings and NumPy arrays.

The names in `_LAYOUTS` are the stored format. A class or an attribute may be renamed freely, as long as its stored
name stays. A change in what is stored needs a new `VERSION`, and a migration in `from_record`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial

from ..gp.families import LogInverseChiSquared, Normal, StudentT
from ..gp.kernel import Combination, Kernel
from ..gp.model import Model, unchecked_model
from ..gp.reading import NewSites, Truth
from ..gp.transforms import Powers
from ..inputs import Labels, Schema
from ..inputs.categories import Codes, Ids, Levels
from ..inputs.crs import Crs
from ..inputs.dates import Days
from ..inputs.layouts import Cells, Geometries, Layout, Rows
from ..integrate import emulation as emulator
from ..integrate.emulation import Chart
from ..integrate.interpolation import Axis, Spline
from ..integrate.rules import Cloud, Rule
from ..integrate.surface import Grid, Surface
from ..integrate.warp import Unwarped, Warp
from ..results.averages import Average
from ..results.distribution import Marginal
from ..results.info import Info
from ..results.interpolated import Interpolated
from ..results.laws import Blend, Mixture, PowerSum, Table
from ..results.links import Line, Logarithm, Logit, ShiftedLogarithm, Window
from ..results.posterior import Posterior
from ..results.power_grid import PowerDensity, PowerGrid
from ..results.prediction import Prediction
from ..results.sampled import Sampled
from ..results.solution import Rules, Solution
from ..results.sources import FromParams, FromPosterior
from ..results.variables import Pinned, Variable
from ..runtime.internals import is_tracer
from ..solvers.pattern import Pattern

VERSION = 1

Record: TypeAlias = object  # None, a number, a string, an array, a user's function, or a list or dictionary of records


class _Layout(NamedTuple):
    cls: type
    fields: str  # the stored names, in the order of the class's own fields

    def attributes(self) -> dict[str, str]:
        """Map each stored name to the attribute that it holds."""
        return dict(zip(self.fields.split(), vars(self.cls)["__match_args__"], strict=True))


class StoredPrior(NamedTuple):
    """This stands for the user's prior in a file."""

    name: str
    arrays: tuple[np.ndarray, ...]
    values: np.ndarray  # of its log density, at some of the posterior's nodes


_LAYOUTS = {
    "posterior": _Layout(
        Posterior,
        "length noise_ratio variance coefficients power kernel_probabilities approximation_error info "
        "nodes weights model y solution angle share log_evidence",
    ),
    "model": _Layout(
        Model,
        "sites covariates kernel trend per_axis geographic max_sites labels transform noise_ratio noise_std "
        "neighbours anisotropic pattern index error_unit shift_skips_tiny nugget prior family exposure trials censored "
        "same_marks_labels",
    ),
    "prior": _Layout(StoredPrior, "name arrays values"),
    "kernel": _Layout(Kernel, "shape columns ard anisotropic period"),
    "combination": _Layout(Combination, "operator parts"),
    "labels": _Layout(Labels, "sites covariates crs noise_unit"),
    "schema": _Layout(Schema, "names encodings units"),
    "days": _Layout(Days, "kind origin"),
    "levels": _Layout(Levels, "levels has_reference"),
    "codes": _Layout(Codes, "levels"),
    "ids": _Layout(Ids, "ids"),
    "crs": _Layout(Crs, "wkt unit geographic"),
    "info": _Layout(Info, "error converged evaluations cause"),
    "marginal": _Layout(Marginal, "variable"),
    "variable": _Layout(Variable, "law link"),
    "pinned variable": _Layout(Pinned, "law link exact value"),
    "line": _Layout(Line, "lower upper"),
    "window": _Layout(Window, "lower upper"),
    "logarithm": _Layout(Logarithm, ""),
    "logit": _Layout(Logit, ""),
    "shifted logarithm": _Layout(ShiftedLogarithm, "shift centre"),
    "table": _Layout(Table, "axis spline width"),
    "axis": _Layout(Axis, "centre scale start step size"),
    "spline": _Layout(Spline, "values slopes"),
    "mixture": _Layout(Mixture, "weights location scale family"),
    "normal": _Layout(Normal, ""),
    "student t": _Layout(StudentT, "freedom"),
    "log inverse chi-squared": _Layout(LogInverseChiSquared, "freedom"),
    "blend": _Layout(Blend, "shares parts"),
    "power sum": _Layout(PowerSum, "by_power powers origin centre"),
    "solution": _Layout(Solution, "rules densities tol interpolated warp"),
    "unwarped": _Layout(Unwarped, ""),
    "warp": _Layout(Warp, "lower upper centre scale"),
    "pattern": _Layout(Pattern, "place first nearest blocks wider guide"),
    "interpolated": _Layout(Interpolated, "chart polynomial powers regressors roots"),
    "chart": _Layout(Chart, "mode axes inverse lower upper"),
    "emulator": _Layout(emulator.Emulator, "kernel points coefficients level"),
    "emulator kernel": _Layout(emulator.Kernel, "centre widths length"),
    "rules": _Layout(Rules, "by_kernel shares power"),
    "rule": _Layout(Rule, "nodes weights starts rows width"),
    "power density": _Layout(PowerDensity, "grid log_density"),
    "power grid": _Layout(PowerGrid, "axis powers"),
    "powers": _Layout(Powers, "values log_weights"),
    "surface": _Layout(Surface, "grid mass"),
    "grid": _Layout(Grid, "axes origin rotation offset"),
    "cloud": _Layout(Cloud, "nodes mass"),
    "prediction": _Layout(Prediction, "info source new noise stored layout for_averages"),
    "layout": _Layout(Layout, "shape present arrangement"),
    "rows": _Layout(Rows, "index"),
    "geometries": _Layout(Geometries, "geometry"),
    "cells": _Layout(Cells, "template crs axes"),
    "average": _Layout(Average, "info variable"),
    "sampled": _Layout(Sampled, "knots mean std cut"),
    "from posterior": _Layout(FromPosterior, "model y rules powers"),
    "from parameters": _Layout(FromParams, "model y parameters integrated"),
    "parameters": _Layout(Truth, "length noise_ratio variance coefficients kernel power centre shift angle share"),
    "new sites": _Layout(NewSites, "sites covariates errors"),
}
_NAMES = {layout.cls: name for name, layout in _LAYOUTS.items()}


def _has_default(cls: type, attribute: str) -> bool:
    return hasattr(cls, attribute) if dataclasses.is_dataclass(cls) else attribute in vars(cls)["_field_defaults"]


def to_record(item: object) -> Record:
    if (name := _NAMES.get(type(item))) is not None:
        pairs = _LAYOUTS[name].attributes().items()
        return {"type": name} | {stored: to_record(getattr(item, attribute)) for stored, attribute in pairs}
    if type(item) is tuple:
        return [to_record(part) for part in item]
    if isinstance(item, str):  # NumPy's strings are scalars too
        return str(item)
    if isinstance(item, Partial):
        return jax.tree.map(to_record, item)
    # Unlike a JAX array, a NumPy array is still float64 when it is read with jax_enable_x64 off.
    if isinstance(item, jax.Array | np.generic) and not is_tracer(item):
        return np.asarray(item)
    return item


def from_record(record: Record) -> object:
    if isinstance(record, list):
        return tuple(map(from_record, record))
    if isinstance(record, np.ndarray) and record.dtype.kind == "U":  # as commit fe5a964 stored a NumPy string
        return record.item()
    if not isinstance(record, Mapping):
        return record
    layout = _LAYOUTS[record["type"]]
    # A field that is newer than the record keeps its default.
    values = {
        attribute: from_record(record[stored])
        for stored, attribute in layout.attributes().items()
        if stored in record or not _has_default(layout.cls, attribute)
    }
    return unchecked_model(values) if layout.cls is Model else layout.cls(**values)


def map_leaves(function: Callable[[Record], Record], record: Record) -> Record:
    """Apply `function` to all that is neither a list nor a typed record."""
    if isinstance(record, list):
        return [map_leaves(function, part) for part in record]
    if isinstance(record, dict) and "type" in record:
        return {key: map_leaves(function, part) for key, part in record.items()}
    return function(record)
