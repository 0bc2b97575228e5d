"""Coefficients measured at places, ages or times: choosing the reader, and dealing with gaps and repeats."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fe_harvest.case.readers import missing, netcdf, point_files
from fe_harvest.case.readers.calendar import Calendar
from fe_harvest.case.readers.model_grids import ModelGrid, read_model_grid
from fe_harvest.case.readers.point_files import Measurements
from fe_harvest.case.readers.raster_files import is_raster, read_grid
from fe_harvest.case.readers.rasters import Raster
from fe_harvest.case.readers.series import read_series
from fe_harvest.case.readers.soundings import Placement, Soundings
from fe_harvest.case.schema import Domain, MeasuredField
from fe_harvest.errors import InputError
from fe_harvest.geometry.readers.hydrodynamic import is_ugrid
from fe_harvest.geometry.readers.meshfiles import is_mesh_file
from fe_harvest.model.forcing import Forcing
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal


@dataclass(frozen=True, eq=False)
class ByAge:
    ages: Array
    values: Array
    is_linear: bool

    def __call__(self, ages: Array) -> Array:
        if self.is_linear:
            return np.asarray(np.interp(ages, self.ages, self.values))
        return np.asarray(self.values[np.searchsorted((self.ages[1:] + self.ages[:-1]) / 2, ages)])


def measured_field(
    name: str, path: Path, spec: MeasuredField, has_ages: bool, domain: Domain | None, calendar: Calendar
) -> ByAge | Soundings | Raster | ModelGrid | Forcing:
    field = _field(name, path, spec, has_ages, domain, calendar)
    if spec.repeat and not isinstance(field, Forcing):
        raise InputError(f"`repeat` is for data by time, and {path} has one time or none")
    return field


def _field(
    name: str, path: Path, spec: MeasuredField, has_ages: bool, domain: Domain | None, calendar: Calendar
) -> ByAge | Soundings | Raster | ModelGrid | Forcing:
    def require(axis: str, exists: bool) -> None:
        if not exists:
            raise InputError(f"{path} gives values by {axis}, which this model does not have")

    water_crs = domain.crs if domain else None
    is_linear = spec.interpolation != "nearest"
    if is_raster(path) and not (path.suffix.lower() == ".nc" and is_ugrid(path)):
        require("place", domain is not None)
        if path.suffix.lower() in netcdf.SUFFIXES and (
            gridded := read_model_grid(name, path, spec, calendar, water_crs)
        ):
            return gridded
        grid = read_grid(name, path, spec)
        return Raster(Placement(f"fields.{name}", grid.crs, water_crs), grid)
    if _reader(path) is point_files.from_table and (series := read_series(name, path, spec, calendar)):
        require("age", has_ages or not series.axes)
        return series
    found = _without_repeats(path, _without_gaps(name, path, spec, _reader(path)(name, path, spec)))
    if found.axes == "a":
        require("age", has_ages)
        return ByAge(found.places[:, 0], found.values, is_linear)
    require("place", domain is not None)
    # A mesh that names no system is in the water's, which may have been projected from degrees.
    crs = found.crs or (water_crs if domain and is_mesh_file(Path(domain.file or "")) and found.axes == "xy" else None)
    return Soundings(Placement(f"fields.{name}", crs, water_crs), found.places, found.axes, found.values, is_linear)


def _reader(path: Path) -> Callable[[str, Path, MeasuredField], Measurements]:
    if path.suffix.lower() in point_files.GIS_SUFFIXES:
        return point_files.from_gis
    if is_mesh_file(path):
        return point_files.from_mesh
    return point_files.from_xyz if point_files.is_headerless(path) else point_files.from_table


def _without_gaps(name: str, path: Path, spec: MeasuredField, found: Measurements) -> Measurements:
    values = found.values
    places = found.places
    has_no_value = missing.is_missing(values, missing.codes_for(values) if spec.missing is None else spec.missing)
    # A place may well be at -1 or 99, but hardly alone at -9999.
    codes = [[code for code in missing.codes_for(axis) if code <= -999] for axis in places.T]
    has_no_place = np.any([missing.is_missing(*pair) for pair in zip(places.T, codes, strict=True)], axis=0)
    kept = ~has_no_value & ~has_no_place
    if not kept.any():
        raise InputError(f"{path} holds only missing values ({missing.listed(values)}) or places")
    if has_no_value.any():
        is_guess = spec.missing is None and bool(np.isfinite(values[has_no_value]).any())
        journal.note(
            f"Missing values ({missing.listed(values[has_no_value])}) in {path.name} were skipped: "
            f"{has_no_value.sum()} of {len(values)}.{f' If they are real, set fields.{name}.missing = [].' * is_guess}"
        )
    if count := np.sum(has_no_place & ~has_no_value):
        journal.note(f"Rows of {path.name} without a place were skipped: {count} of {len(values)}.")
    if spec.missing is None:
        missing.note_doubtful_code(name, values[kept])
    return Measurements(places[kept], found.axes, values[kept], found.crs)


def _without_repeats(path: Path, found: Measurements) -> Measurements:
    """Return the measurements sorted, and each place once.

    A survey's tracks cross, so values at one place are averaged; two at one age are a slip.
    """
    places, place_of, counts = np.unique(found.places, axis=0, return_inverse=True, return_counts=True)
    place_of = place_of.ravel()
    low = np.full(len(places), np.inf)
    high = np.full(len(places), -np.inf)
    np.minimum.at(low, place_of, found.values)
    np.maximum.at(high, place_of, found.values)
    if (differ := high > low).any():
        if found.axes == "a":
            raise InputError(f"{path} has two different values at age {places[differ][0, 0]:g}")
        journal.note(
            f"Places with several values in {path.name} took their mean: {differ.sum()}. "
            f"The values at one place differ by up to {np.max(high - low):.3g}."
        )
    return Measurements(
        places, found.axes, np.where(differ, np.bincount(place_of, found.values) / counts, low), found.crs
    )
