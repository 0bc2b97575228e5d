"""Coordinate reference systems: a lake's own plane, and bringing other files' coordinates to the water's."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array

if TYPE_CHECKING:
    import pyproj

DEGREES = "EPSG:4326"
_METRES_PER_DEGREE = 111_320


@dataclass(frozen=True)
class Projection:
    """Longitude and latitude to kilometres east and north of a lake's centre, with true areas."""

    longitude: float
    latitude: float

    @classmethod
    def centred_on(cls, degrees: Array) -> "Projection":
        # Averaged as directions, so that a lake on the date line has its centre in the lake.
        radians = np.radians(degrees)
        anchor = np.angle(np.exp(1j * radians[:, 0]).mean())
        radians[:, 0] = anchor + np.angle(np.exp(1j * (radians[:, 0] - anchor)))
        longitude, latitude = np.degrees(radians.min(axis=0) + radians.max(axis=0)) / 2
        return cls(round(float(longitude), 4), round(float(latitude), 4))

    @property
    def definition(self) -> str:
        return f"+proj=laea +lon_0={self.longitude} +lat_0={self.latitude} +ellps=WGS84 +units=km"

    def __call__(self, degrees: Array) -> Array:
        import pyproj

        if np.any(np.abs(degrees[:, 1]) > 90):
            raise InputError("a latitude is beyond ±90°: give longitude first, then latitude")
        return np.column_stack(pyproj.Proj(self.definition)(degrees[:, 0], degrees[:, 1]))


@functools.cache
def parsed(crs: str) -> "pyproj.CRS":
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"the coordinate system '{crs[:60]}' is unknown; name one like \"EPSG:32632\"") from error


def on_earth(crs: str | None) -> str | None:
    """Return None for a local or undefined system, which says nothing of where a file lies."""
    return crs if crs and (parsed(crs).is_geographic or parsed(crs).is_projected) else None


def metres_per_unit(crs: str) -> float:
    """Return the metres in a unit roughly, for tolerances."""
    system = parsed(crs)
    return _METRES_PER_DEGREE if system.is_geographic else float(system.axis_info[0].unit_conversion_factor)


@functools.cache
def _transformer(source: str, target: str) -> "pyproj.Transformer":
    import pyproj

    try:
        return pyproj.Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"coordinates in '{source[:60]}' cannot be converted: {error}") from error


def converted(points: Array, source: str | None, target: str | None) -> Array:
    """East comes first in every system. Points that have no place become infinite.

    Where either system is unknown, the coordinates are taken to be the same.
    """
    if source is None or target is None or source == target:
        return points
    return np.column_stack([*_transformer(source, target).transform(*points[:, :2].T), *points[:, 2:].T])


def water_crs(projection: Projection | None, stated: str | None) -> str | None:
    """Return the system of the mesh's coordinates: a shoreline's own plane, or else what `domain.crs` says."""
    return projection.definition if projection else stated


def box_in_words(bounds: Array) -> str:
    return ", ".join(f"{axis} {low:.6g} to {high:.6g}" for axis, low, high in zip("xyz", *bounds, strict=False))
