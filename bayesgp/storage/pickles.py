"""Pickles of records, which keep float64 and outlive a change of layout, and stand-ins for what older ones name."""

import collections
import copyreg
import sys
import weakref
from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np

from ..results.info import ConvergenceWarning
from ..runtime.boundary import require_float64
from . import migrations
from .migrations import VERSION, Record
from .objects import KINDS, from_record, to_record


def restore(version: int, stored: Record) -> object:
    """Return the object that a pickle holds. Pickles name this function, so it stays here."""
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, which is newer than this bayesgp reads ({VERSION}). "
            "Upgrade bayesgp."
        )
    kind, record = migrations.from_version_1(stored) if version == 1 else stored
    return from_record(kind, record)


def restore_tuple(name: str, fields: list[object]) -> object:
    """Return a result that is a tuple. Pickles of version 1 name this function, so it stays here."""
    return from_record(*migrations.from_fields(name, fields))


def _reduce(item: object) -> tuple[Callable[..., object], tuple[object, ...]]:
    return restore, (VERSION, (KINDS[type(item)], to_record(item)))


def register() -> None:
    """Make pickles hold records, and put stand-ins at the paths that older pickles name."""
    for cls in KINDS:
        copyreg.pickle(cls, _reduce)
    for path, classes in _OLD_PATHS.items():
        room = f"bayesgp.{path.partition('.')[0]}"
        sys.modules.setdefault(room, ModuleType(room))
        module = sys.modules.setdefault(f"bayesgp.{path}", ModuleType(f"bayesgp.{path}"))
        for cls in classes:
            vars(module).setdefault(cls.__name__, cls)  # the public `Coverage` may still be in its place


# Pickles of format version 0 name every object by its class's path, and those of version 1 name a summary so. Pickle
# builds the inner objects first. A stand-in for one that a user can hold turns into today's object, since the same
# pickle may hold it by itself too.


class _Part:
    """A stand-in that only holds its attributes."""


class _Whole:
    """A stand-in that turns into today's object once it has its attributes."""

    def __setstate__(self, state: dict[str, object]) -> None:
        old = _attributes(self, state)
        _become(self, from_record(*migrations.from_version_0(old)))
        _AS_PICKLED[self] = old


class _Summary(str):
    def __setstate__(self, state: dict[str, object]) -> None:
        _become(self, from_record("summary", migrations.summary_record(str(self), _attributes(self, state))))


_AS_PICKLED: weakref.WeakKeyDictionary[object, Record] = weakref.WeakKeyDictionary()  # for the objects that hold them


def _become(stand_in: object, item: object) -> None:
    vars(stand_in).update(vars(item))
    stand_in.__class__ = type(item)


def _attributes(owner: object, state: dict[str, object]) -> Record:
    return {"type": type(owner).__name__} | {name.lstrip("_"): _plain(value) for name, value in state.items()}


def _plain(value: object) -> Record:
    """Return an old attribute as dictionaries, tuples and NumPy arrays."""
    if isinstance(value, _Part):
        return _attributes(value, vars(value))
    if isinstance(value, tuple):
        return _attributes(value, value._asdict()) if hasattr(value, "_asdict") else tuple(map(_plain, value))
    if type(value) in KINDS:
        return _AS_PICKLED[value]
    if isinstance(value, jax.Array | np.number | np.bool_):
        require_float64(value, "pickle")
        return np.asarray(value)
    return value


def _classes(base: type, *names: str) -> list[type]:
    return [type(name, (base,), {}) for name in names]


def _tuple(name: str, fields: str) -> type:
    return collections.namedtuple(name, fields)


def _result(name: str, kind: str) -> type:
    """Return a stand-in whose constructor gives today's tuple of this kind."""
    base = collections.namedtuple(name, migrations.TUPLE_FIELDS[kind])  # type: ignore[misc]
    methods: dict[str, Callable[..., object]] = {
        "__new__": lambda _, *fields: restore_tuple(kind, list(fields)),
        "__reduce__": lambda own: (restore_tuple, (kind, list(own))),  # protocols 0 and 1 skip the constructor
    }
    return type(name, (base,), methods)


_OLD_PATHS: dict[str, list[type]] = {
    "coverage.replicates": [_result("Coverage", "coverage")],
    "distributions.summary": [*_classes(_Summary, "Summary"), _tuple("_Table", "labels columns values")],
    "inference.loo": [_result("LeaveOneOut", "leave-one-out")],
    "inference.maximum_likelihood": [_result("MaximumLikelihood", "maximum likelihood")],
    "inference.mode": [_result("Mode", "mode")],
    "model.derivatives": [_result("Derivatives", "derivatives")],
    "model.design": [
        *_classes(_Part, "Design"),
        _tuple("Data", "residual fitted scale"),
        _tuple("Targets", "points regressors"),
    ],
    "model.geometry": [_tuple("Frame", "origin unit")],
    "model.model": [*_classes(_Whole, "Model"), _result("Params", "params")],
    "model.trends": [_tuple("Standard", "centre spread")],
    "numerics.interpolation": _classes(_Part, "Axis"),
    "numerics.special": _classes(_Part, "Normal", "StudentT", "LogInverseChiSquared"),
    "numerics.splines": [_tuple("Spline", "values slopes")],
    "posterior.cloud": [_tuple("Cloud", "nodes mass")],
    "posterior.distributions": _classes(_Whole, "Mixture", "Table"),
    "posterior.info": [_result("Info", "info"), ConvergenceWarning],
    "posterior.prediction": _classes(_Whole, "Prediction"),
    "posterior.result": _classes(_Whole, "Posterior"),
    "posterior.rule": _classes(_Part, "Rule"),
    "posterior.summary": _classes(_Summary, "Summary"),
    "posterior.surface": [_tuple("Surface", "axes origin rotation offset mass")],
}
