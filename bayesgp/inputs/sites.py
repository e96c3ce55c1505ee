"""Read a model's own sites and covariates, and the labels that it keeps from them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .columns import Columns, Names
from .crs import Crs, crs_name, reproject, working_crs
from .geographic import check_longitude_first
from .labels import check_aligned
from .points import has_geometry, read_points
from .schemas import Roles, Schema, learn_table
from .tables import read_matrix
from .units import DEGREE, check_same_unit

MAP_AXES = ("x", "y", "z")  # what GeoPandas and rioxarray call the coordinates


@dataclasses.dataclass(frozen=True)
class Labels:
    """This is all that a model learns from its input besides numbers. New sites are read by it."""

    sites: Schema = Schema()
    covariates: Schema = Schema()
    crs: Crs | None = None
    noise_unit: str | None = None  # that of `noise_std`, which `y` must share

    def axis_names(self, dimension: int) -> Names:
        """List what a grid calls each column of the sites."""
        usual = MAP_AXES[:dimension] if dimension <= len(MAP_AXES) else None
        return self.sites.names or usual or self.sites.given_names("axis", dimension)

    def axis_units(self, dimension: int, geographic: bool) -> list[str | None]:
        """List the unit of each column of the sites, or None where it is not known."""
        units = list(self.sites.units or (None,) * dimension)
        if geographic or self.crs is not None:
            units[:2] = [DEGREE if geographic or self.crs is None else self.crs.unit] * 2
        return ["day" if self.sites.days(k) else unit for k, unit in enumerate(units)]


class Expected(NamedTuple):
    """This says what a model asks of new sites, and holds its own values to compare them with."""

    labels: Labels
    sites: Array
    covariates: Array  # as numbers
    geographic: bool

    @property
    def dimension(self) -> int:
        return self.sites.shape[-1]

    @property
    def width(self) -> int:
        return self.covariates.shape[-1]

    @property
    def on_earth(self) -> bool:
        return self.geographic or self.labels.crs is not None

    @property
    def axis_names(self) -> Names:
        return self.labels.axis_names(self.dimension)

    @property
    def covariate_names(self) -> Names:
        return self.labels.covariates.given_names("covariate", self.width)


class Sites(NamedTuple):
    """These sites have been read already."""

    columns: Columns
    schema: Schema
    crs: Crs | None


def learn_sites(values: object, name: str, roles: Roles | None = None) -> Sites:
    """The columns whose `roles` are those of labels may hold categories."""
    if isinstance(values, Sites):
        return values
    if not has_geometry(values):
        return Sites(*learn_table(values, name, categories=False, roles=roles), crs=None)
    points, names = read_points(values, name), MAP_AXES[:2]
    crs, coordinates = None, points.coordinates
    if points.crs is not None:
        crs = working_crs(points.crs, name)
        coordinates = reproject(coordinates, points.crs, crs.wkt, name)
    return Sites(read_matrix(Columns(coordinates, names, points.geometry.index), name), Schema(names), crs)


def is_geographic(sites: Sites, stated: bool) -> bool:
    """Say whether the sites are longitude and latitude. A CRS decides, if there is one."""
    if sites.crs is None:
        if stated:
            check_longitude_first(sites.schema.names, "sites")
            check_same_unit(sites.columns.unit, DEGREE, "sites", "a model with geographic=True")
        return stated
    if stated and not sites.crs.geographic:
        raise ValueError(
            f"sites has the projected CRS {crs_name(sites.crs.wkt)}, but geographic=True is for longitude and "
            "latitude. Drop that option, or convert the sites with .to_crs(4326)."
        )
    return sites.crs.geographic


def learn_covariates(values: object, sites: Sites, intercept: bool) -> tuple[Columns, Labels]:
    """Read the covariates, which may be None, and gather their labels with those of the sites."""
    given = np.zeros((len(sites.columns.values), 0)) if values is None else values
    columns, schema = learn_table(given, "covariates", categories=True, intercept=intercept)
    check_aligned("covariates", columns, "sites", sites.columns)
    return columns, Labels(sites.schema, schema, sites.crs)
