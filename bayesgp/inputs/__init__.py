"""Turn whatever users pass into float64 arrays, or raise a clear error.

Concrete input is read with NumPy alone. Every container passes through `decoding.py`, which follows its metadata. The
libraries of the `geo` extra are imported only for points, grids and labelled results.
"""

# ruff: noqa: F401  (these are the names that other rooms use)
from .cells import MOST_CELLS
from .columns import Columns, Index, Values
from .decoding import unmask
from .groups import read_groups
from .labels import (
    check_aligned,
    check_same_labels,
    check_upright,
    column_labels,
    in_order_of,
    refuse_unmatched_labels,
    row_labels,
)
from .layouts import Layout, with_crs
from .libraries import optional
from .messages import in_rows, listing, quoted, warn
from .new_sites import read_new_rows
from .numbers import as_array, holds_dates, refuse_dates
from .options import choose, read_count, read_flag, read_fraction, read_key, read_one_fraction
from .packing import without_a_fill_of_zero
from .points import has_geometry
from .rasters import MASK
from .schemas import Roles, Schema
from .sites import Expected, Labels, Sites, is_geographic, learn_covariates, learn_sites
from .tables import read, read_vector
from .units import check_same_unit, convert, has_unit, stated_unit
