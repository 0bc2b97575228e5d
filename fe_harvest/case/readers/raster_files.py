"""Opening a raster: which variable and band, where it lies, and which of its numbers are no values."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.case.readers import missing, netcdf
from fe_harvest.case.readers.ascii_grids import checked_grid, is_ascii_grid
from fe_harvest.case.readers.point_files import GIS_SUFFIXES, crs_beside
from fe_harvest.case.readers.tables import plain_header
from fe_harvest.case.schema import MeasuredField
from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.crs import DEGREES, on_earth
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_file

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_SUFFIXES = (".tif", ".tiff", ".nc", ".nc4", ".grd", ".img", ".bil", ".flt", ".bag")
_ZIPPED = (".tif", ".tiff", ".asc", ".img", ".bil", ".flt")
#: GDAL's names for these formats. Others may fetch data from elsewhere.
_DRIVERS = ["GTiff", "netCDF", "AAIGrid", "GSAG", "GSBG", "GS7BG", "HFA", "EHdr", "BAG"]
#: No more pixels than this are read along a side at once.
_LONGEST = 1024
#: Whole numbers are classes if there are no more than this many, and most pixels equal their neighbours.
_MOST_CLASSES = 32


@dataclass(frozen=True, eq=False)
class Grid:
    """One band of a raster file."""

    path: Path
    #: GDAL's name for it, or its content.
    source: str | bytes
    band: int
    crs: str | None
    #: Takes a column, a row and 1 to the file's coordinates, where whole numbers are the corners of pixels.
    affine: Array
    #: Columns and rows.
    size: Array
    codes: list[float]
    is_linear: bool
    #: The least and the greatest stored number that is a value.
    valid: tuple[float, float]

    def is_gap(self, stored: Array) -> Array:
        return np.asarray(missing.is_missing(stored, self.codes) | (stored < self.valid[0]) | (stored > self.valid[1]))


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES or is_ascii_grid(path) or bool(_zipped(path))


def _zipped(path: Path) -> list[str]:
    """Return the rasters in a zip file."""
    if path.suffix.lower() != ".zip" or not zipfile.is_zipfile(path):
        return []
    with suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if "__MACOSX" not in name]
        if not any(name.lower().endswith(GIS_SUFFIXES) and not name.lower().endswith(".json") for name in members):
            return [name for name in members if name.lower().endswith(_ZIPPED)]
    return []


def _source(name: str, path: Path, spec: MeasuredField) -> str | bytes:
    if not (members := _zipped(path)):
        return checked_grid(path) if is_ascii_grid(path) else _variable(name, path, spec)
    wanted = [each for each in members if plain_header(Path(each).stem) == plain_header(spec.column or name)]
    if len(found := wanted or members) != 1:
        stems = [Path(each).stem for each in members]
        raise InputError(f"choose a raster of {path} with `column`. {suggestion(spec.column or name, stems)}")
    return f"/vsizip/{{{path.resolve()}}}/{found[0]}"


@contextmanager
def opened(path: Path, source: str | bytes) -> Iterator["DatasetReader"]:
    import rasterio
    from rasterio.io import DatasetReader

    try:
        with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
            warnings.simplefilter("ignore")
            with ExitStack() as stack:
                name = source if isinstance(source, str) else stack.enter_context(rasterio.MemoryFile(source)).name
                yield stack.enter_context(DatasetReader(name, driver=_DRIVERS))
    except rasterio.errors.RasterioError as error:
        raise InputError(f"cannot read the raster {path}: {error.__cause__ or error}") from error


def read_pixels(dataset: "DatasetReader", band: int, low: Array, high: Array) -> Array:
    """Return the stored numbers as [column, row], thinned if there are many, with NaN for no value."""
    columns, rows = (int(n) for n in np.minimum(high - low, _LONGEST))
    window = ((int(low[1]), int(high[1])), (int(low[0]), int(high[0])))
    values = dataset.read(band, window=window, out_shape=(rows, columns), masked=True)
    return np.asarray(values.astype(float).filled(np.nan).T)


def read_grid(name: str, path: Path, spec: MeasuredField) -> Grid:
    require_file(path, "raster")
    source = _source(name, path, spec)
    declared: list[float] = []
    valid = np.array([-np.inf, np.inf])
    with opened(path, source) as dataset:
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"{path} does not say where its pixels lie, or they are not evenly spaced. "
                "Georeference it, or give its values as a table of points"
            )
        band = _band(name, path, spec, dataset)
        size = np.array([dataset.width, dataset.height])
        overview = read_pixels(dataset, band, 0 * size, size)
        affine = np.reshape(dataset.transform[:6], (2, 3))
        units = {key.removesuffix("#units"): unit.lower() for key, unit in dataset.tags().items() if "#units" in key}
        has_degrees = any(re.fullmatch("degrees?_?e(ast)?", unit) for unit in units.values())
        if dataset.driver == "netCDF":
            # GDAL takes the last dimension for east, whatever it is.
            last = _last_dimension(path, str(source).rpartition(":")[2])
            is_north = last.lower() in ("y", "lat", "latitude", "northing") or "north" in units.get(last, "")
            affine = affine[::-1] if is_north else affine
        if dataset.driver == "netCDF" and path.suffix.lower() in netcdf.SUFFIXES:
            # GDAL knows one number for no value, and CF allows several and a range.
            declared, ends = netcdf.declared_gaps(path, str(source).rpartition(":")[2])
            valid = np.sort((np.array(ends) - dataset.offsets[band - 1]) / dataset.scales[band - 1])
            overview[missing.is_missing(overview, declared) | (overview < valid[0]) | (overview > valid[1])] = np.nan
        crs = spec.crs or on_earth(dataset.crs.to_wkt() if dataset.crs else DEGREES if has_degrees else None)
    crs = crs or (crs_beside(path) if isinstance(source, bytes) else None)
    codes = missing.codes_for(overview) if spec.missing is None else spec.missing
    is_gap = missing.is_missing(overview, codes)
    if len(undeclared := overview[is_gap & ~np.isnan(overview)]):
        journal.note(f"Pixels of {path.name} that hold {missing.listed(undeclared)} were taken to have no value.")
    if spec.missing is None and not is_gap.all():
        missing.note_doubtful_code(name, overview[~is_gap])
    has_classes = spec.interpolation is None and _holds_classes(np.where(is_gap, np.nan, overview))
    if has_classes:
        journal.note(
            f"{path.name} seems to hold classes, so each place takes its own pixel's. "
            f'To blend them, set fields.{name}.interpolation = "linear".'
        )
    is_linear = spec.interpolation != "nearest" and not has_classes
    return Grid(path, source, band, crs, affine, size, [*codes, *declared], is_linear, (valid[0], valid[1]))


def _variable(name: str, path: Path, spec: MeasuredField) -> str:
    """Return GDAL's name for the file, or for one variable of a NetCDF file that has several."""
    with opened(path, str(path)) as dataset:
        only = dataset.tags(1).get("NETCDF_VARNAME") if dataset.count else None
        if dataset.count and only is None:
            return str(path)
        variables = [only] if only else [source.rpartition(":")[2] for source in dataset.subdatasets]
    variables = [v for v in variables if not v.endswith(("_bnds", "_bounds"))]
    wanted = [v for v in variables if plain_header(v) == plain_header(spec.column or name)]
    if len(found := wanted or ([] if spec.column else variables)) != 1:
        raise InputError(f"choose a variable of {path} with `column`. {suggestion(spec.column or name, variables)}")
    return f'NETCDF:"{path}":{found[0]}'


def _last_dimension(path: Path, variable: str) -> str:
    import h5py
    from scipy.io import netcdf_file

    with suppress(OSError, LookupError, TypeError, ValueError, RuntimeError):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return str(file[variable].dims[file[variable].ndim - 1][0].name.rpartition("/")[2])
        with netcdf_file(path) as file:
            return str(file.variables[variable].dimensions[-1])
    return ""


def _band(name: str, path: Path, spec: MeasuredField, dataset: "DatasetReader") -> int:
    titles = [plain_header(title or "") for title in dataset.descriptions]
    if spec.band is None and plain_header(spec.column or name) in titles:
        return 1 + titles.index(plain_header(spec.column or name))
    if (spec.band is None and dataset.count > 1) or (spec.band or 1) > dataset.count:
        raise InputError(f"{path} has {dataset.count} bands, times or levels: choose one with `band`, from 1")
    return spec.band or 1


def _holds_classes(grid: Array) -> bool:
    distinct = np.unique(grid[~np.isnan(grid)])
    steps = [step[~np.isnan(step)] for step in (np.diff(grid, axis=0), np.diff(grid, axis=1))]
    are_patches = all(2 * np.count_nonzero(step) < len(step) for step in steps)
    return 1 < len(distinct) <= _MOST_CLASSES and bool(np.all(distinct % 1 == 0)) and are_patches
