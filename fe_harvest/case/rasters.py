"""A field from a raster. Each rank reads only the tiles under its own points, so a world's grid will do."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.case import missing
from fe_harvest.case.schema import MeasuredField
from fe_harvest.case.soundings import Placement
from fe_harvest.case.tables import plain_header
from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.crs import DEGREES, Projection, on_earth, parsed
from fe_harvest.geometry.domain import Support, WaterSample
from fe_harvest.numerics import journal
from fe_harvest.numerics.limits import require_file
from fe_harvest.numerics.parallel import Array

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_SUFFIXES = (".tif", ".tiff", ".nc", ".nc4", ".grd", ".img", ".bil", ".flt", ".bag")
#: GDAL's names for these formats. Others may fetch data from elsewhere.
_DRIVERS = ["GTiff", "netCDF", "AAIGrid", "GRASSASCIIGrid", "GSAG", "GSBG", "GS7BG", "HFA", "EHdr", "BAG"]
#: In pixels: the side of a tile, and the longest side of anything that is read at once.
_TILE, _LONGEST = 512, 1024
#: The margin in which the nearest value is sought grows by this factor, and starts at as many pixels.
_WIDENING = 4
#: Whole numbers are classes if there are no more than this many, and most pixels equal their neighbours.
_MOST_CLASSES = 32
#: The pixels around a point, as offsets in column and row.
_AROUND = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])


def is_raster(path: Path) -> bool:
    """An ESRI grid is known by its head too, since it often ends in .txt, and a list of points may end in .asc."""
    if path.suffix.lower() not in (".asc", ".txt"):
        return path.suffix.lower() in _SUFFIXES
    require_file(path, "raster")
    with path.open("rb") as file:
        return bool(re.search(rb"^\W*(ncols\s|north:)", file.read(400).replace(b"\0", b""), re.I | re.M))


@contextmanager
def _opened(source: str) -> Iterator["DatasetReader"]:
    import rasterio
    from rasterio.io import DatasetReader

    try:
        with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
            warnings.simplefilter("ignore")
            with DatasetReader(source, driver=_DRIVERS) as dataset:
                yield dataset
    except rasterio.errors.RasterioError as error:
        raise InputError(f"cannot read the raster {source}: {error.__cause__ or error}") from error


@dataclass(frozen=True, eq=False)
class Raster:
    placement: Placement
    source: str
    band: int
    #: Takes a column, a row and 1 to the file's coordinates, where whole numbers are the corners of pixels.
    affine: Array
    #: Columns and rows.
    size: Array
    codes: list[float]
    is_linear: bool

    def __call__(self, x: Array, projection: Projection | None) -> Array:
        values = self._sampled(x, projection)[0]
        if np.isnan(values).any():
            raise InputError(f"{self.placement.key}: {self.source} holds only missing values")
        return values

    def support(self, water: WaterSample) -> Support:
        _, is_inside, pixels = self._sampled(water.x, water.projection)
        there = self.placement.to_water(pixels @ self.affine[:, :2].T + self.affine[:, 2], water.projection)
        distances = np.nan_to_num(np.linalg.norm(there - water.x[:, :2], axis=1), nan=np.inf, posinf=np.inf)
        span = np.linalg.norm(np.diff(self._bounds(), axis=0)) / water.extent
        pixel = np.linalg.norm(self.affine[:, :2], axis=0).min() / water.extent
        self.placement.require_like_units(water, span, is_sparse=bool(pixel > 1), bounds=self._bounds())
        return Support(is_inside, distances)

    def advice(self, water: WaterSample) -> str:
        return self.placement.advice(self._bounds(), water)

    def _bounds(self) -> Array:
        corners = (_AROUND * self.size) @ self.affine[:, :2].T + self.affine[:, 2]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def _sampled(self, x: Array, projection: Projection | None) -> tuple[Array, Array, Array]:
        """The values, whether each point has pixels with values around it, and where in the raster it took its own."""
        if x.shape[1] < 2:
            raise InputError(f"{self.placement.key}: a raster needs water of two or three dimensions")
        self.placement.require_known_water(projection)
        there = np.nan_to_num(self.placement.from_water(x[:, :2], projection), posinf=0, neginf=0)
        if self.placement.crs and parsed(self.placement.crs).is_geographic:
            # Longitudes may run from 0 to 360.
            middle = self._bounds()[:, 0].mean()
            there[:, 0] = (there[:, 0] - middle + 180) % 360 + middle - 180
        exact = np.linalg.solve(self.affine[:, :2], (there - self.affine[:, 2]).T).T
        pixels = np.clip(exact, 0.5, self.size - 0.5)
        values, is_inside = np.zeros(len(x)), np.all(abs(exact - pixels) <= 0.5, axis=1)
        tiles, tile_of = np.unique(pixels.astype(int) // _TILE, axis=0, return_inverse=True)
        with _opened(self.source) as dataset:
            for number, tile in enumerate(tiles):
                own = np.flatnonzero(tile_of.ravel() == number)
                values[own] = self._interpolated(dataset, tile, pixels[own])
                if len(gaps := own[np.isnan(values[own])]):
                    values[gaps], pixels[gaps] = self._nearest(dataset, tile, pixels[gaps])
                    is_inside[gaps] = False
            scale, offset = dataset.scales[self.band - 1], dataset.offsets[self.band - 1]
        return values * scale + offset, is_inside, pixels

    def _window(self, dataset: "DatasetReader", tile: Array, margin: int) -> tuple[Array, Array, Array]:
        """A tile with a margin, as [column, row] with NaN for no value; its first pixel; how many pixels each spans."""
        low, high = np.maximum(tile * _TILE - margin, 0), np.minimum((tile + 1) * _TILE + margin, self.size)
        values = _read(dataset, self.band, low, high)
        is_gap = missing.is_missing(values, self.codes)
        return np.where(is_gap, np.nan, values), low, (high - low) / values.shape

    def _interpolated(self, dataset: "DatasetReader", tile: Array, pixels: Array) -> Array:
        """Bilinear between the centres of those of the four pixels around that have a value."""
        grid, low, _ = self._window(dataset, tile, 1)
        if not self.is_linear:
            return grid[tuple((pixels - low).astype(int).T)]
        first, within = np.divmod(pixels - low - 0.5, 1)
        around = np.minimum(first.astype(int)[:, None] + _AROUND, np.array(grid.shape) - 1)
        values = grid[around[..., 0], around[..., 1]]
        weights = np.where(_AROUND, within[:, None], 1 - within[:, None]).prod(axis=2) * ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(weights * values, axis=1) / weights.sum(axis=1))

    def _nearest(self, dataset: "DatasetReader", tile: Array, pixels: Array) -> tuple[Array, Array]:
        """The value and centre of the nearest pixel that has one. It depends on the point alone, not on the rank."""
        from scipy.ndimage import binary_dilation
        from scipy.spatial import KDTree

        values, places, margin = np.full(len(pixels), np.nan), pixels.copy(), 1
        while len(sought := np.flatnonzero(np.isnan(values))) and margin < self.size.max():
            margin *= _WIDENING
            grid, low, step = self._window(dataset, tile, margin)
            rim = np.argwhere(~np.isnan(grid) & binary_dilation(np.isnan(grid), border_value=1))
            if len(rim):
                centres = low + (rim + 0.5) * step
                distances, nearest = KDTree(centres).query(pixels[sought])
                found = (distances <= margin) | (margin >= self.size.max())
                values[sought[found]], places[sought[found]] = (
                    grid[tuple(rim[nearest[found]].T)],
                    centres[nearest[found]],
                )
        return values, places


def _read(dataset: "DatasetReader", band: int, low: Array, high: Array) -> Array:
    """Stored numbers as [column, row], thinned if there are many, and NaN where the file says that there is none."""
    columns, rows = (int(n) for n in np.minimum(high - low, _LONGEST))
    window = ((int(low[1]), int(high[1])), (int(low[0]), int(high[0])))
    values = dataset.read(band, window=window, out_shape=(rows, columns), masked=True)
    return np.asarray(values.astype(float).filled(np.nan).T)


def read_raster(name: str, path: Path, spec: MeasuredField, stated_water_crs: str | None) -> Raster:
    require_file(path, "raster")
    source = _variable(name, path, spec)
    with _opened(source) as dataset:
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"{path} does not say where its pixels lie, or they are not evenly spaced. "
                "Georeference it, or give its values as a table of points"
            )
        band, size = _band(name, path, spec, dataset), np.array([dataset.width, dataset.height])
        overview, affine = _read(dataset, band, 0 * size, size), np.reshape(dataset.transform[:6], (2, 3))
        has_degrees = any(key.endswith("#units") and "degree" in unit and "east" in unit.lower()
                          for key, unit in dataset.tags().items())  # fmt: skip
        crs = spec.crs or on_earth(dataset.crs.to_wkt() if dataset.crs else DEGREES if has_degrees else None)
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
    return Raster(Placement(f"fields.{name}", crs, stated_water_crs), source, band, affine, size, codes, is_linear)


def _variable(name: str, path: Path, spec: MeasuredField) -> str:
    """GDAL's name for the file, or for one variable of a NetCDF file that has several."""
    with _opened(str(path)) as dataset:
        only = dataset.tags(1).get("NETCDF_VARNAME") if dataset.count else None
        if dataset.count and only is None:
            return str(path)
        variables = [only] if only else [source.rpartition(":")[2] for source in dataset.subdatasets]
    variables = [v for v in variables if not v.endswith(("_bnds", "_bounds"))]
    wanted = [v for v in variables if plain_header(v) == plain_header(spec.column or name)]
    if len(found := wanted or ([] if spec.column else variables)) != 1:
        raise InputError(f"choose a variable of {path} with `column`. {suggestion(spec.column or name, variables)}")
    return f'NETCDF:"{path}":{found[0]}'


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
