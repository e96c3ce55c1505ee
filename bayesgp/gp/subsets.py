"""These functions take some of a model's rows, with all that belongs to each."""

import numpy as np
from jaxtyping import Bool

from ..inputs import quoted
from ..solvers.pattern import block_width
from .model import Model, changed, check_model, neighbour_pattern, rows_by_level, with_neighbours_by

_BY_ROW = ("sites", "covariates", "noise_std", "exposure", "trials", "_censored")


def arrays_by_row(model: Model) -> dict[str, np.ndarray]:
    """Return those of the model's fields that have an entry for each row, by name."""
    return {name: np.asarray(values) for name in _BY_ROW if np.ndim(values := getattr(model, name))}


def only_rows(model: Model, keep: Bool[np.ndarray, " n"]) -> Model:
    """Return an exact model of these rows, unchecked, since they may be too few to fit."""
    kept = {name: values[keep] for name, values in arrays_by_row(model).items()}
    return changed(model, **kept, _index=None, _pattern=None, _error_unit=None)


def rows_to_fit(model: Model, keep: Bool[np.ndarray, " n"]) -> Model:
    """Return the model of these rows, checked as a new one is."""
    subset = only_rows(model, keep)
    if absent := [level for level, rows in rows_by_level(subset).items() if not rows.any()]:
        raise ValueError(
            f"No row has the level {quoted(absent)}, so its effect is unknown. Merge it with another level, or choose "
            "groups so that each level is in at least two."
        )
    check_model(subset)
    if model.neighbours is None or neighbour_pattern(model) is None or keep.sum() <= block_width(model.neighbours):
        return subset
    return with_neighbours_by(subset, None)
