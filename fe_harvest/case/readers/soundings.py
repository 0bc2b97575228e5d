"""A field from measurements at scattered places."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import DEGREES, Projection, box_in_words, converted, parsed, water_crs
from fe_harvest.geometry.domain import Support, WaterSample
from fe_harvest.numerics.parallel import Array

if TYPE_CHECKING:
    from scipy.spatial import KDTree

#: Measurements whose extent is below the first share of the water's are likely in degrees, and beyond the second
#: in metres: a degree is about 100 km, and a kilometre 1000 m.
_TOO_SMALL = 0.025
_TOO_LARGE = 300
#: Fewer places than this say nothing of their unit.
_FEW = 3


@dataclass(frozen=True)
class Placement:
    """How a file's coordinates relate to the water's."""

    key: str
    #: The file's coordinate system, and that of `domain.crs`.
    crs: str | None
    stated_water_crs: str | None

    def to_water(self, points: Array, projection: Projection | None) -> Array:
        return converted(points, self.crs, water_crs(projection, self.stated_water_crs))

    def from_water(self, x: Array, projection: Projection | None) -> Array:
        return converted(x, water_crs(projection, self.stated_water_crs), self.crs)

    def advice(self, bounds: Array, water: WaterSample) -> str:
        """Return advice for a file that lies within `bounds`, in its own coordinates, and misses the water."""
        target = water_crs(water.projection, self.stated_water_crs)
        there = self.from_water(water.bounds, water.projection) if water.x.shape[1] > 1 else water.bounds
        where = f"They lie within {box_in_words(bounds)}, and the water within {box_in_words(np.sort(there, axis=0))}."
        if target is None:
            return f"{where} Give them in the water's coordinates, or give both domain.crs and {self.key}.crs"
        if bounds.shape[1] >= 2 and water.x.shape[1] >= 2:
            degrees = np.sort(converted(water.bounds[:, :2], target, DEGREES), axis=0)
            plane = bounds[:, :2]
            if self.crs is None and _overlap(plane, degrees):
                return f'{where} They look like longitudes and latitudes: say so with {self.key}.crs = "{DEGREES}"'
            if _overlap(plane[:, ::-1], degrees) or _overlap(plane[:, ::-1], np.sort(there[:, :2], axis=0)):
                return f"{where} East and north, or longitude and latitude, look exchanged"
        if self.crs is None and water.projection:
            where += " Without a crs, x and y are km from the lake's centre."
        return f'{where} Name their coordinate system, such as {self.key}.crs = "EPSG:32632"'

    def require_like_units(self, water: WaterSample, span: float, is_sparse: bool, bounds: Array) -> None:
        """A file in other units may overlap the water by chance. `span` is its extent over the water's."""
        if self.crs is None and ((span < _TOO_SMALL and water.projection) or (span > _TOO_LARGE and is_sparse)):
            raise InputError(
                f"{self.key}: the measurements span {span:.3g} times the water, so they are in other units "
                f"and miss it. {self.advice(bounds, water)}"
            )

    def require_known_water(self, projection: Projection | None) -> None:
        if self.crs and parsed(self.crs).is_geographic and water_crs(projection, self.stated_water_crs) is None:
            raise InputError(f"{self.key}: longitudes and latitudes need a shoreline or a domain.crs; or give x and y")


def _overlap(one: Array, other: Array) -> bool:
    return bool(np.all(one[0] <= other[1]) and np.all(other[0] <= one[1]))


@dataclass(frozen=True)
class _Interpolant:
    """Linear between the measurements, and the nearest one beyond them."""

    places: Array
    values: Array
    #: Which coordinates of the water the places have.
    axes: list[int]

    @cached_property
    def tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.places)

    @cached_property
    def linear(self) -> Callable[[Array], Array]:
        """The linear interpolant, which is NaN beyond the measurements."""
        from scipy.interpolate import LinearNDInterpolator
        from scipy.spatial import QhullError

        if len(self.axes) == 1:
            return lambda x: np.interp(x[:, 0], self.places[:, 0], self.values, np.nan, np.nan)
        # Qhull merges points that are close beside their distance from the origin, as in UTM.
        centre = self.places.mean(axis=0)
        try:
            triangulated = LinearNDInterpolator(self.places - centre, self.values)
        except QhullError:
            return lambda x: np.full(len(x), np.nan)
        return lambda x: triangulated(x - centre)


@dataclass(frozen=True, eq=False)
class Soundings:
    placement: Placement
    #: Distinct and sorted, with a column for each of `axes`.
    places: Array
    axes: str
    values: Array
    is_linear: bool
    _interpolants: dict[tuple[Projection | None, int], _Interpolant] = field(default_factory=dict)

    def __call__(self, x: Array, projection: Projection | None) -> Array:
        known = self._interpolant(projection, x.shape[1])
        x = x[:, known.axes]
        values = known.linear(x) if self.is_linear else np.full(len(x), np.nan)
        beyond = np.isnan(values)
        values[beyond] = known.values[known.tree.query(x[beyond])[1]]
        return values

    def support(self, water: WaterSample) -> Support:
        known = self._interpolant(water.projection, water.x.shape[1])
        x = water.x[:, known.axes]
        bounds = water.bounds[:, known.axes]
        if len(known.places) >= _FEW:
            extent = np.linalg.norm(bounds[1] - bounds[0])
            span = np.linalg.norm(np.ptp(known.places, axis=0)) / extent
            is_sparse = len(known.tree.query_ball_point(bounds.mean(axis=0), extent)) < _FEW
            self.placement.require_like_units(water, span, is_sparse, self._bounds())
        return Support(~np.isnan(known.linear(x)), known.tree.query(x)[0])

    def advice(self, water: WaterSample) -> str:
        return self.placement.advice(self._bounds(), water)

    def _bounds(self) -> Array:
        return np.array([self.places.min(axis=0), self.places.max(axis=0)])

    def _interpolant(self, projection: Projection | None, dimension: int) -> _Interpolant:
        if (projection, dimension) not in self._interpolants:
            self._interpolants[projection, dimension] = self._placed(projection, dimension)
        return self._interpolants[projection, dimension]

    def _placed(self, projection: Projection | None, dimension: int) -> _Interpolant:
        key = self.placement.key
        places = self.places
        axes = self.axes
        self.placement.require_known_water(projection)
        # Beside another quantity, z is the depth at which it was measured, and flat water has no use for it.
        if axes == "xyz" and dimension == 2 and len(np.unique(places[:, :2], axis=0)) == len(places):
            places = places[:, :2]
            axes = "xy"
        if "xyz".index(axes[-1]) >= dimension:
            raise InputError(f"{key}: the file has a column {axes[-1]}, but the water is {dimension}D")
        places = self.placement.to_water(places, projection)
        is_placed = np.isfinite(places).all(axis=1)
        if not is_placed.all():
            place = ", ".join(f"{coordinate:g}" for coordinate in self.places[~is_placed][0])
            raise InputError(
                f"{key}: ({place}) is outside its coordinate system. Give longitude first, or name {key}.crs"
            )
        return _Interpolant(places, self.values, ["xyz".index(axis) for axis in axes])
