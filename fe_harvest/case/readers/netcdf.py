"""Opening the NetCDF files of ocean models: a variable's grid, its times, its surface, and its land."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fe_harvest.case.readers import missing
from fe_harvest.case.readers.calendar import Stamps
from fe_harvest.case.readers.tables import plain_header
from fe_harvest.case.schema import MeasuredField
from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.crs import DEGREES, metres_per_unit
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_file

SUFFIXES = (".nc", ".nc4")
#: Coordinates are evenly spaced if their steps differ by less than this share.
_EVEN = 1e-3
#: Unpacking in single precision may move a value this share beyond its valid range.
_ROUNDING = 1e-6


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Yield the file as an xarray dataset, with packed numbers unpacked and declared gaps as NaN."""
    import h5py
    import xarray

    require_file(path, "raster")
    engine = "h5netcdf" if h5py.is_hdf5(path) else "scipy"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dataset = xarray.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
        except (OSError, ValueError, TypeError, LookupError) as error:
            raise InputError(f"cannot read the raster {path}: it is no NetCDF file, or it is damaged") from error
        with dataset:
            yield dataset


@dataclass(frozen=True, eq=False)
class Variable:
    """One level of a variable on a grid of rows and columns, at each of its times."""

    path: Path
    name: str
    #: The dimensions of its rows and columns, that of its times, and the index taken along any other.
    plane: tuple[str, str]
    time: str | None
    chosen: dict[str, int]
    #: The east and north coordinates of its nodes, shaped (row, column, 2), and their system.
    nodes: Array
    crs: str | None
    #: Whether the rows and columns are evenly spaced along coordinates of their own, as a raster's are.
    is_even: bool
    #: Whether its rows run from west to east, as far as the file's own system says.
    is_aligned: bool
    #: 1 if the grid's x grows with the column, and else −1.
    direction: float
    codes: list[float]
    is_water: Array

    def read(self, rows: slice = slice(None), columns: slice = slice(None), times: slice = slice(None)) -> Array:
        """Return the values as (time, row, column), with NaN where there is none."""
        with opened(self.path) as dataset:
            window: dict[str, Any] = self.chosen | dict(zip(self.plane, (rows, columns), strict=True))
            window |= {self.time: times} if self.time else {}
            values = np.array(dataset[self.name].isel(window).transpose(..., *self.plane), dtype=float, ndmin=3)
            low, high = valid_values(dataset[self.name])
        is_gap = missing.is_missing(values, self.codes) | (values < low) | (values > high)
        return np.where(is_gap | ~self.is_water[rows, columns], np.nan, values)


def valid_values(data: Any) -> tuple[float, float]:
    """Return the range of a variable's valid values, unpacked. Some files state it unpacked, in another type."""
    ends = np.array(missing.valid_range(data.attrs))
    stated = [np.asarray(data.attrs[key]) for key in ("valid_range", "valid_min", "valid_max") if key in data.attrs]
    if not (
        np.dtype(data.encoding.get("dtype", float)).kind in "iu" and any(each.dtype.kind == "f" for each in stated)
    ):
        ends = np.sort(ends * data.encoding.get("scale_factor", 1.0) + data.encoding.get("add_offset", 0.0))
    return float(ends[0] - _ROUNDING * abs(ends[0])), float(ends[1] + _ROUNDING * abs(ends[1]))


def declared_gaps(path: Path, name: str) -> tuple[list[float], tuple[float, float]]:
    """Return the stored numbers that a variable declares missing, and the range of its valid values."""
    with opened(path) as dataset:
        data = dataset[name]
        declared = [np.ravel(data.encoding[key]) for key in ("missing_value", "_FillValue") if key in data.encoding]
        return [float(code) for codes in declared for code in codes if code is not None], valid_values(data)


def variable_named(name: str, path: Path, spec: MeasuredField, dataset: Any) -> str:
    names = [
        str(each)
        for each, data in dataset.data_vars.items()
        if data.ndim >= 2 and not each.endswith(("_bnds", "_bounds")) and not _bearing(data)
    ]
    wanted = [each for each in names if plain_header(each) == plain_header(spec.column or name)]
    if len(found := wanted or ([] if spec.column else names)) != 1:
        raise InputError(f"choose a variable of {path} with `column`. {suggestion(spec.column or name, names)}")
    return found[0]


def _bearing(data: Any) -> str:
    """Return "east" for longitudes, "north" for latitudes, and nothing for any other variable."""
    name = str(data.name).lower()
    unit = str(data.attrs.get("units", "")).lower()
    if re.fullmatch("degrees?_?e(ast)?", unit) or re.fullmatch("(nav_)?lon(g|gitude)?(_(rho|u|v|psi))?", name):
        return "east"
    if re.fullmatch("degrees?_?n(orth)?", unit) or re.fullmatch("(nav_)?lat(itude)?(_(rho|u|v|psi))?", name):
        return "north"
    return ""


def _is_time(dataset: Any, dimension: str) -> bool:
    unit = str(dataset[dimension].attrs.get("units", ""))
    return " since " in unit or bool(re.fullmatch("(?i).*time.*|t|years?|months?", dimension))


def variable_of(path: Path, name: str, spec: MeasuredField, dataset: Any) -> Variable:
    data = dataset[name]
    time = next((each for each in data.dims if _is_time(dataset, each)), None)
    others = [each for each in data.dims if each != time]
    if len(others) < 2:
        raise InputError(f"{name} in {path} is no grid of rows and columns. Give a series by time as a table")
    rows, columns = others[-2:]
    if re.fullmatch("(?i)y|northing|eta.*", columns) or _bearing(dataset[columns]) == "north":
        rows, columns = columns, rows
    plane = (rows, columns)
    if spec.band and not time and not spec.level:
        spec = spec.model_copy(update={"level": spec.band})
    chosen = {each: _level(path, name, spec, dataset[each]) for each in others[:-2]}
    if time and spec.band:
        if spec.band > data.sizes[time]:
            raise InputError(f"{path} has {data.sizes[time]} times: choose one with `band`, from 1")
        chosen[time] = spec.band - 1
        time = None
    nodes, crs, is_aligned = _nodes(path, spec, dataset, data, plane)
    is_even = is_evenly_spaced(dataset, plane)
    direction = -1.0 if columns in dataset.coords and dataset[columns][-1] < dataset[columns][0] else 1.0
    first = np.asarray(data.isel(chosen | ({time: 0} if time else {})), dtype=float)
    codes = missing.codes_for(first) if spec.missing is None else spec.missing
    is_water = np.isfinite(nodes).all(axis=2)
    # ROMS marks its land by a mask for each staggered grid, and may leave any number there.
    for mask in (each for key, each in dataset.data_vars.items() if re.fullmatch("mask_(rho|u|v|psi)", key)):
        if set(mask.dims) == set(plane):
            is_water &= np.asarray(mask.transpose(*plane)) > 0.5
    return Variable(path, name, plane, time, chosen, nodes, crs, is_even, is_aligned, direction, codes, is_water)


def is_evenly_spaced(dataset: Any, plane: tuple[str, ...]) -> bool:
    axes = [np.diff(np.asarray(dataset[each], dtype=float)) for each in plane if each in dataset.coords]
    return len(axes) == 2 and all(len(steps) and np.ptp(steps) <= _EVEN * abs(steps[0]) for steps in axes)


def _level(path: Path, name: str, spec: MeasuredField, levels: Any) -> int:
    """Return the index of the level that the case names, or else of that nearest the surface."""
    if (spec.level or 1) > len(levels):
        raise InputError(f"{path} has {len(levels)} levels along {levels.name}: choose one with `level`, from 1")
    if spec.level or len(levels) == 1:
        return (spec.level or 1) - 1
    if not re.match("(?i)s_|dep|lev|z|sig", str(levels.name)) and "positive" not in levels.attrs:
        raise InputError(f"{path} has {len(levels)} values along {levels.name}: choose one with `level`, from 1")
    # ROMS counts its levels from the bottom, whether or not the file lists them.
    surface = len(levels) - 1 if levels.name.startswith("s_") else int(np.argmin(abs(np.asarray(levels))))
    journal.note(f"{name} is taken at the surface, level {surface + 1} of {len(levels)}. `level` chooses another.")
    return surface


def _nodes(
    path: Path, spec: MeasuredField, dataset: Any, data: Any, plane: tuple[str, str]
) -> tuple[Array, str | None, bool]:
    """Return the coordinates of the nodes, their system, and whether the rows run along its first axis."""
    import xarray

    on_plane = [dataset[each] for each in dataset.variables if dataset[each].dims]
    on_plane = [each for each in on_plane if set(each.dims) <= set(plane)]
    named = str(data.encoding.get("coordinates", "")).split()
    on_plane.sort(key=lambda each: each.name not in named)
    east: Any
    north: Any
    east, north = (next((each for each in on_plane if _bearing(each) == way), None) for way in ("east", "north"))
    scale = 1.0
    crs = spec.crs
    is_placed = east is not None and north is not None and east.max() > east.min()
    if (
        not is_placed
        and {"lon_rho", "lat_rho"} <= set(dataset.variables)
        and (kind := re.fullmatch("xi_(u|v|psi)", plane[1]))
    ):
        return _staggered(dataset, kind[1], [data.sizes[each] for each in plane]), DEGREES, False
    if is_placed:
        crs = DEGREES
    elif all(each in dataset.coords for each in plane):
        north, east = (dataset[each] for each in plane)
        crs = crs or _mapped_crs(dataset, data)
        if crs and re.fullmatch("(?i)km|kilomet(er|re)s?", str(east.attrs.get("units"))):
            scale = 1000 / metres_per_unit(crs)
    else:
        raise InputError(f"{path} does not say where {data.name} lies: it has no longitudes and latitudes, nor x and y")
    both = [np.asarray(each.transpose(*plane), dtype=float) for each in xarray.broadcast(east, north)]
    return scale * np.stack(both, axis=2), crs, east.ndim == 1 and crs in (None, DEGREES)


def _staggered(dataset: Any, kind: str, shape: list[int]) -> Array:
    """Return ROMS's points between the centres of its cells. A cut of a file may lack them, or hold zeros."""
    nodes = np.stack([np.asarray(dataset[name], dtype=float) for name in ("lon_rho", "lat_rho")], axis=2)
    for axis in {"u": [1], "v": [0], "psi": [0, 1]}[kind]:
        steps = np.diff(nodes, axis=axis)
        nodes = nodes + np.concatenate([steps, steps.take([-1], axis)], axis) / 2
    return nodes[: shape[0], : shape[1]]


def _mapped_crs(dataset: Any, data: Any) -> str | None:
    import pyproj

    mapping = data.attrs.get("grid_mapping")
    if mapping not in dataset.variables:
        return None
    try:
        return str(pyproj.CRS.from_cf(dataset[mapping].attrs).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"the grid mapping '{mapping}' is not understood ({error}): name it with `crs`") from None


def stamps_of(path: Path, times: Any) -> Stamps:
    """Return the times of a variable, which must increase."""
    values = np.asarray(times, dtype=float)
    unit = str(times.attrs.get("units", "")).strip()
    if not np.all(np.diff(values) > 0):
        raise InputError(f"the times of {path} do not increase")
    if coarse := re.match(r"(month|year)s? since (\d+)-(\d+)", unit):
        years = values / 12 if coarse[1] == "month" else values
        return Stamps(int(coarse[2]) + (int(coarse[3]) - 1) / 12 + years, "date")
    if " since " in unit:
        return Stamps(_decimal_years(path, values, unit, str(times.attrs.get("calendar", "standard"))), "date")
    if re.fullmatch("(?i)months?", str(times.name)) or re.fullmatch("(?i)months?", unit):
        return Stamps((values - values[0] + (values[0] - 1) % 12 * (values[0] >= 1) + 0.5) / 12, "date")
    return Stamps(values, "year" if re.fullmatch("(?i)years?", str(times.name)) else "time")


def _decimal_years(path: Path, values: Array, unit: str, calendar: str) -> Array:
    """Climate models have calendars of their own, such as one of 360 days."""
    import cftime

    try:
        dates = cftime.num2date(values, unit, calendar.lower())
    except (ValueError, OverflowError) as error:
        raise InputError(f"the times of {path} are not understood: {error}") from None
    years = []
    for date in dates:
        begin = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        years.append(date.year + (date - begin) / (begin.replace(year=date.year + 1) - begin))
    return np.array(years)


def components_of(dataset: Any, name: str) -> tuple[str, str] | None:
    """Return the two variables of a vector along the grid's axes, if this is one of them."""

    def described(each: str) -> str:
        return " ".join(str(dataset[each].attrs.get(key, "")) for key in ("standard_name", "long_name")).lower()

    if re.search("east|north|zonal|meridional", described(name) + name.lower()):
        return None
    standard = {str(data.attrs.get("standard_name")): str(each) for each, data in dataset.data_vars.items()}
    own = str(dataset[name].attrs.get("standard_name", ""))
    x, y = (re.sub("(?<![a-z])[xy](?![a-z])", axis, own) for axis in "xy")
    if x != y and x in standard and y in standard:
        return standard[x], standard[y]
    if pair := re.fullmatch("([uvUV])(|bar|ice|o|wind|vel|VEL|10)", name):
        first, second = (axis + pair[2] for axis in ("uv" if pair[1].islower() else "UV"))
        return (first, second) if first in dataset and second in dataset else None
    return None
