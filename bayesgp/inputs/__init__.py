"""Turn whatever users pass into float64 arrays, or raise a clear error.

Concrete input is read with NumPy alone. Every container passes through `decoding.py`, which follows its metadata. The
libraries of the `geo` extra are imported only for points, grids and labelled results.
"""

from .cells import MOST_CELLS
from .columns import Columns, Index, Values
from .decoding import unmask
from .geographic import find_axes, longitude_first
from .labels import check_aligned, check_upright, column_labels, in_order_of, warn_of_unmatched_labels
from .layouts import Layout, with_crs
from .libraries import optional
from .messages import listing
from .new_sites import read_new_rows
from .numbers import as_array, holds_dates, refuse_dates
from .options import choose, read_count, read_fraction, read_key, read_one_fraction
from .packing import without_a_fill_of_zero
from .points import has_geometry
from .schemas import Schema
from .sites import Expected, Labels, Sites, is_geographic, learn_covariates, learn_sites
from .tables import read, read_matrix, read_vector
from .units import convert, has_unit

__all__ = [
    "MOST_CELLS",
    "Columns",
    "Expected",
    "Index",
    "Labels",
    "Layout",
    "Schema",
    "Sites",
    "Values",
    "as_array",
    "check_aligned",
    "check_upright",
    "choose",
    "column_labels",
    "convert",
    "find_axes",
    "has_geometry",
    "has_unit",
    "holds_dates",
    "in_order_of",
    "is_geographic",
    "learn_covariates",
    "learn_sites",
    "listing",
    "longitude_first",
    "optional",
    "read",
    "read_count",
    "read_fraction",
    "read_key",
    "read_matrix",
    "read_new_rows",
    "read_one_fraction",
    "read_vector",
    "refuse_dates",
    "unmask",
    "warn_of_unmatched_labels",
    "with_crs",
    "without_a_fill_of_zero",
]
