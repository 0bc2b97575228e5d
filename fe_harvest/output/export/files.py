"""The verb `export`: GeoTIFF, GeoPackage, NetCDF and xlsx."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import DEGREES, converted
from fe_harvest.numerics.parallel import Comm, gathered, on_root
from fe_harvest.output.export.gridded import on_grid, placement_of
from fe_harvest.output.grids import over_age
from fe_harvest.output.run import Run
from fe_harvest.output.words.answer import answer
from fe_harvest.problem.outcome import Fields
from fe_harvest.runtime.storage import plain, replacing

if TYPE_CHECKING:
    import xarray

SUFFIXES = (".tif", ".tiff", ".gpkg", ".nc", ".xlsx")
#: The cells along the longest side of a picture, and of a grid with all frames.
_PIXELS = 1000
GRID_CELLS = 100
_LONGEST_SHEET_NAME = 31


def export(comm: Comm, run: Run, fields: Fields | None, file: Path, frame: int | None, cells: int | None) -> None:
    """Write the tables, or else `fields`. All ranks must call it."""
    suffix = file.suffix.lower()
    if fields is None:
        on_root(comm, lambda: _write(file, _workbook(run)))
        return
    if frame is not None or suffix != ".nc":
        fields = _one_frame(fields, frame)
    if suffix == ".nc":
        dataset = on_grid(comm, run, fields, cells or GRID_CELLS)
        on_root(comm, lambda: _write(file, _netcdf(dataset)))
        return
    if fields.patch.dimension != 2:
        raise InputError(f"a {suffix} file is for a water of two dimensions. Export this run as .nc or .xlsx")
    fields = replace(fields, values={name: over_age(fields, name)[:, None] for name in fields.values}, ages=None)
    if suffix == ".gpkg":
        _geopackage(comm, run, fields, file)
    else:
        _geotiff(comm, run, fields, file, cells or _PIXELS)


def _write(file: Path, content: bytes) -> None:
    with replacing(file) as target:
        target.write(content)


def _netcdf(dataset: "xarray.Dataset") -> bytes:
    """A slash in a name would make a group of it."""
    file = io.BytesIO()
    names = {name: str(name).replace("/", "_") for name in dataset.data_vars}
    dataset.rename(names).to_netcdf(file, engine="h5netcdf")
    return file.getvalue()


def _one_frame(fields: Fields, frame: int | None) -> Fields:
    """By default that is the best steady state, or else the last frame."""
    count = len(fields.frames)
    frame = (0 if fields.axis == "state" else -1) if frame is None else frame
    if not -count <= frame < count:
        raise InputError(f"the run has no frame {frame}: they run from 0 to {count - 1}")
    values = {name: each[..., [frame]] for name, each in fields.values.items()}
    return replace(fields, frames=fields.frames[[frame]], values=values)


def _geotiff(comm: Comm, run: Run, fields: Fields, file: Path, cells: int) -> None:
    import rasterio

    dataset = on_grid(comm, run, fields, cells)
    names = [name for name in fields.values if name in dataset]
    x = dataset["x"].values
    y = dataset["y"].values
    step = max(np.diff(each).max(initial=0.0) for each in (x, y))

    def write() -> None:
        with rasterio.MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                width=len(x),
                height=len(y),
                count=len(names),
                dtype="float32",
                crs=placement_of(run).crs,
                transform=rasterio.Affine(step, 0, x[0] - step / 2, 0, -step, y[-1] + step / 2),
                nodata=np.nan,
                compress="deflate",
            ) as raster:
                raster.write(np.array([dataset[name].values[0, ::-1] for name in names], dtype="float32"))
                raster.descriptions = names
                raster.units = [run.words.unit(name) for name in names]
                raster.update_tags(**{fields.axis: float(fields.frames[0])})
            _write(file, memory.read())

    on_root(comm, write)


def _geopackage(comm: Comm, run: Run, fields: Fields, file: Path) -> None:
    """The layer `water` has the mean of each field in each triangle. Each effort on the shore has a layer of lines."""
    from tempfile import TemporaryDirectory

    import pyogrio
    import shapely

    crs, scale = placement_of(run)
    fields = fields.shown()
    in_water = [name for name in fields.values if name not in fields.outlines]
    layers = {"water": (fields.patch.cells, in_water)}
    layers |= {name: (edges, [name] * (name in fields.values)) for name, edges in sorted(fields.outlines.items())}

    corners = {layer: gathered(comm, scale * fields.patch.points[nodes]) for layer, (nodes, _) in layers.items()}
    columns = {
        layer: [gathered(comm, fields.values[name][nodes, 0, 0].mean(axis=1)) for name in names]
        for layer, (nodes, names) in layers.items()
    }

    def write() -> None:
        with TemporaryDirectory() as folder, warnings.catch_warnings():
            # GDAL warns of a layer without a coordinate system.
            warnings.simplefilter("ignore")
            draft = Path(folder) / "draft.gpkg"
            for layer, (_, names) in layers.items():
                places = converted(corners[layer].reshape(-1, 2), crs, DEGREES).reshape(corners[layer].shape)
                is_area = layer == "water"
                pyogrio.raw.write(
                    draft,
                    shapely.to_wkb(shapely.polygons(places) if is_area else shapely.linestrings(places)),
                    columns[layer],
                    _distinct(names),
                    layer=_distinct(list(layers))[list(layers).index(layer)],
                    driver="GPKG",
                    geometry_type="Polygon" if is_area else "LineString",
                    crs=crs and DEGREES,
                )
            _write(file, draft.read_bytes())

    on_root(comm, write)


def _distinct(names: list[str]) -> list[str]:
    """A GeoPackage does not tell capitals from small letters, so such twins get their number."""
    folded = [name.casefold() for name in names]
    return [name + f"_{i + 1}" * (folded.index(folded[i]) < i) for i, name in enumerate(names)]


def _workbook(run: Run) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = openpyxl.Workbook()
    book.remove(book.active)
    sheets = {"answer": [[line] for line in (run.summary["title"], *answer(run), *run.summary["notes"])]}
    for name, table in run.tables.items():
        sheets[name] = [list(table), *map(list, zip(*(plain(column) for column in table.values()), strict=True))]
    for name, rows in sheets.items():
        sheet = book.create_sheet(re.sub(r"[^\w -]", "_", name)[:_LONGEST_SHEET_NAME])
        for row in rows:
            sheet.append([ILLEGAL_CHARACTERS_RE.sub("", each) if isinstance(each, str) else each for each in row])
        # Text that starts with = would else be stored as a formula.
        for cell in (cell for row in sheet.iter_rows() for cell in row if isinstance(cell.value, str)):
            cell.data_type = "s"
        sheet.freeze_panes = "A2"
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()
