"""Pickles hold records too, so they keep float64 and outlive a change of layout."""

import copyreg
from collections.abc import Callable

import jax

from ..api.loo import LeaveOneOut
from ..api.maximum_likelihood import MaximumLikelihood
from ..api.mode import Mode
from ..coverage.replicates import Coverage
from ..gp.kernel import Combination, Kernel
from ..gp.model import Model
from ..gp.parameters import Params
from ..integrate.target import Derivatives
from ..results.averages import Average
from ..results.distribution import Marginal
from ..results.info import Info
from ..results.posterior import Posterior
from ..results.prediction import Prediction
from .records import VERSION, Record, from_record, to_record

# Users unpack these, so their fields never change.
_TUPLES: dict[str, type] = {
    "coverage": Coverage,
    "derivatives": Derivatives,
    "info": Info,
    "leave-one-out": LeaveOneOut,
    "maximum likelihood": MaximumLikelihood,
    "mode": Mode,
    "params": Params,
}
_TUPLE_NAMES = {cls: name for name, cls in _TUPLES.items()}


def restore(version: int, record: Record) -> object:
    """Pickles name this function, so it stays here."""
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, which is newer than this bayesgp reads ({VERSION}). Upgrade it."
        )
    return from_record(record)


def restore_tuple(name: str, fields: list[object]) -> object:
    """Pickles name this function, so it stays here."""
    return _TUPLES[name](*fields)


def _reduce(item: object) -> tuple[Callable[..., object], tuple[object, ...]]:
    return restore, (VERSION, to_record(item))


def _reduce_tuple(item: object) -> tuple[Callable[..., object], tuple[object, ...], object]:
    """Any attributes beside the fields are its state."""
    assert isinstance(item, tuple)
    fields = [jax.tree.map(_without_jax, field, is_leaf=lambda part: type(part) in _TUPLE_NAMES) for field in item]
    return restore_tuple, (_TUPLE_NAMES[type(item)], fields), getattr(item, "__dict__", None) or None


def _without_jax(leaf: object) -> object:
    return to_record(leaf) if isinstance(leaf, jax.Array) else leaf


def register() -> None:
    for cls in (Kernel, Combination, Model, Posterior, Marginal, Prediction, Average):
        copyreg.pickle(cls, _reduce)
    for record in _TUPLES.values():
        copyreg.pickle(record, _reduce_tuple)
