"""Small data sets that are ready for `Model`, `fit` and `predict`.

The Meuse data were collected by M. Rikken and R. van Rijn (1993) and compiled by E. Pebesma for the R package
sp. They keep their own licence, GPL 2 or later: see NOTICE in this folder.
"""

from importlib.resources import files
from typing import Generic, NamedTuple, TypeVar

import numpy as np

__all__ = ["Dataset", "example_1", "meuse", "meuse_grid"]

C = TypeVar("C")
Y = TypeVar("Y")


class Dataset(NamedTuple, Generic[C, Y]):
    """A data set of `sites` (n, d), `covariates` (n, q) and `y` (n,). A part that the data lack is None."""

    sites: np.ndarray
    covariates: C
    y: Y


def meuse(*, log: bool = True) -> Dataset[np.ndarray, np.ndarray]:
    """Load the topsoil zinc at 155 sites on a flood plain of the Meuse.

    Sites are in km, the covariate is the square root of the normalised distance to the river, and `y` is the
    logarithm of zinc in ppm, or without `log` the ppm themselves.
    """
    table = _read("meuse.csv")
    return Dataset(_sites(table), _river_covariate(table), np.log(table["zinc"]) if log else np.array(table["zinc"]))


def meuse_grid() -> Dataset[np.ndarray, None]:
    """Load the 3,103 cells, 40 m apart, that cover the flood plain. They are as in `meuse`, but have no `y`."""
    table = _read("meuse_grid.csv")
    return Dataset(_sites(table), _river_covariate(table), None)


def example_1() -> Dataset[None, np.ndarray]:
    """Load the 20 values of Example 1 in Burn's paper, for the squared exponential kernel and `trend="zero"`.

    They were drawn with variance 25, length 0.01 and noise ratio 0.1.
    """
    first = [6.34, 1.62, 7.38, 12.22, 3.03, -4.58, -3.45, -4.48, -8.02, 2.61]
    second = [2.25, 4.30, -4.40, -2.54, 10.94, -2.81, -2.82, 2.53, 10.01, 1.52]
    return Dataset(np.linspace(0, 1, 20)[:, None], None, np.array(first + second))


def _read(name: str) -> np.ndarray:
    with (files(__name__) / name).open(encoding="utf-8") as file:
        return np.genfromtxt(file, delimiter=",", names=True, dtype=float)


def _sites(table: np.ndarray) -> np.ndarray:
    return np.column_stack([table["x"], table["y"]]) / 1000


def _river_covariate(table: np.ndarray) -> np.ndarray:
    return np.sqrt(table["dist"])[:, None]
