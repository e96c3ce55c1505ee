"""Turn whatever users pass into float64 arrays and labels, or raise a clear error.

Each module builds on those before it: `metadata` follows CF attributes, `arrays` opens containers, `tables` reads their
labels, `encodings` and `schemas` learn how a model's columns become numbers, and `new_sites` reads new ones in the same
way, by `rasters` if they are a grid. `layouts` gives results back on their labels.

Concrete input is read with NumPy alone. The libraries of the `geo` extra are imported only when they are used.
"""

# ruff: noqa: F401  (these are the names that other rooms use)
from .arrays import as_array, holds_dates, refuse_dates, unmask
from .geography import LONGITUDE_LATITUDE, find_axes, has_geometry, with_crs
from .layouts import Layout
from .libraries import optional
from .messages import listing, numbered, quoted, warn
from .metadata import check_same_unit, convert, has_unit, stated_unit, without_a_fill_of_zero
from .new_sites import join_columns, read_new_rows
from .options import choose, read_count, read_flag, read_fraction, read_key, read_one_fraction
from .rasters import MASK, MOST_CELLS
from .schemas import Expected, Labels, Roles, Schema, Sites, is_geographic, learn_covariates, learn_sites
from .tables import (
    Columns,
    Index,
    Values,
    check_aligned,
    check_same_labels,
    check_upright,
    column_labels,
    in_order_of,
    read,
    read_groups,
    read_vector,
    refuse_unmatched_labels,
    row_labels,
)
