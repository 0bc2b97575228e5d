"""Measurements at places, from tables, headerless .xyz files, GIS files and the nodes of a mesh."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fe_harvest.case.readers.tables import Table, headerless_table, is_gap, plain_header, read_table
from fe_harvest.case.schema import MeasuredField
from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.crs import DEGREES, on_earth, parsed
from fe_harvest.geometry.readers.hydrodynamic import read_ugrid
from fe_harvest.geometry.readers.meshfiles import format_of, read_mesh
from fe_harvest.geometry.readers.meshio_files import read_with_meshio
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.runtime.text import read_text

GIS_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".zip", ".kml", ".kmz", ".gml", ".fgb", ".gdb")
_DEGREES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
_PLANES = (("x", "y"), ("easting", "northing"), ("east", "north"))
PLACE_HEADERS = {"age", "z", *(header for pair in _DEGREES + _PLANES for header in pair)}


@dataclass(frozen=True)
class Measurements:
    """NaN stands for a gap. `axes` is "a" for ages, or else some of x, y and z."""

    places: Array
    axes: str
    values: Array
    crs: str | None = None


def is_headerless(path: Path) -> bool:
    """Return whether the first line that is no comment holds nothing but numbers."""
    if path.suffix.lower() not in (".xyz", ".txt", ".dat", ".asc", ".csv", ".tsv"):
        return False
    text = read_text(path, "table")
    first = re.search(r"^[ \t]*[^#\s].*$", text, re.MULTILINE)
    words = re.split(r"[\s,;|]+", first[0].replace('"', "").strip(" \t,;")) if first else []
    return len(words) >= 3 and all(re.fullmatch(r"[-+−]?[\d.]+([eE][-+]?\d+)?", w) or is_gap(w) for w in words)


def from_xyz(name: str, path: Path, spec: MeasuredField) -> Measurements:
    """Read three columns: east, north and the value."""
    text = read_text(path, "table")
    try:
        # A survey may have millions of lines, which NumPy reads far faster than a table in any style can be.
        rows = np.loadtxt(io.StringIO(text), delimiter="," if "," in text else None, ndmin=2)
    except ValueError:
        table = headerless_table(path, ["x", "y", "value"])
        rows = np.column_stack([table.numbers_with_gaps(header) for header in table.headers])
    if rows.shape[1] != 3:
        raise InputError(f"{path} has {rows.shape[1]} columns and no headers: add a line such as x, y, {name}")
    return Measurements(rows[:, :2], "xy", rows[:, 2], spec.crs or crs_beside(path))


def crs_beside(path: Path) -> str | None:
    sidecar = path.with_suffix(".prj")
    return on_earth(read_text(sidecar, "table").strip()) if sidecar.is_file() else None


def place_headers(table: Table, crs: str | None) -> tuple[dict[str, str], str | None]:
    """Return the header of each axis that a table has, and the coordinate system of those."""
    degrees, plane = (next((p for p in pairs if all(map(table.has, p))), None) for pairs in (_DEGREES, _PLANES))
    if degrees and not (plane and crs and parsed(crs).is_projected):
        return dict(zip("xy", degrees, strict=True)), crs or DEGREES
    headers = dict(zip("xyz", (*(plane or "xy"), "z"), strict=True))
    return {axis: header for axis, header in headers.items() if table.has(header)}, crs


def from_table(name: str, path: Path, spec: MeasuredField) -> Measurements:
    column = spec.column or name
    table = read_table(path, {*PLACE_HEADERS, plain_header(column)}.__contains__, spec.sheet)
    headers, crs = place_headers(table, spec.crs or crs_beside(path))
    if spec.column is None and not table.has(name) and _has_only_z(table):
        journal.note(f"{path.name} has no column {name}, so {name} is its column z.")
        column = "z"
    headers = {axis: header for axis, header in headers.items() if header != plain_header(column)}
    values = table.numbers_with_gaps(column)
    if bool(headers) == table.has("age"):
        raise InputError(
            f"{path} needs either a column age, or x, y, z, or longitude and latitude, or year, time or date"
        )
    if not headers:
        ages = [[table.number(str(cell).strip().rstrip("+"), line, "age")] for line, cell in table.cells("age")]
        return Measurements(np.array(ages), "a", values)
    if crs and not {"x", "y"} <= set(headers):
        raise InputError(f"{path} needs both x and y, since it has a coordinate system")
    places = np.column_stack([table.numbers_with_gaps(header) for header in headers.values()])
    return Measurements(places, "".join(headers), values, crs)


def _has_only_z(table: Table) -> bool:
    """Return whether z is all the data. Beside another column of numbers, the field's name is more likely misspelt."""
    others = [h for h in table.headers if h and plain_header(h) not in {*PLACE_HEADERS, "id", "fid", "date", "time"}]
    return table.has("z") and not any(re.fullmatch(r"[-+\d.,eE]+", str(table.cells(h)[0][1]).strip()) for h in others)


def from_gis(name: str, path: Path, spec: MeasuredField) -> Measurements:
    """Read the corners of points and contour lines, with an attribute or else their height."""
    import shapely

    from fe_harvest.geometry.readers.gisfiles import read_features

    features = [f for f in read_features(path, spec.crs) if shapely.get_dimensions(f.geometry) < 2]
    if not features:
        raise InputError(f"{path} holds no points and no contours. Polygons make zones: see domain.zones")
    points, owners = shapely.get_coordinates([f.geometry for f in features], include_z=True, return_index=True)
    wanted = plain_header(spec.column or name)
    crs = on_earth(features[0].crs)
    cells = [next((v for column, v in f.attributes if plain_header(column) == wanted), None) for f in features]
    if all(cell is None for cell in cells):
        if spec.column not in (None, "z") or not np.nan_to_num(points[:, 2]).any():
            columns = {column for feature in features for column, _ in feature.attributes}
            raise InputError(f"{path} has no column '{wanted}'. {suggestion(wanted, columns)}")
        journal.note(f"{name} is the z of the points in {path.name}.")
        return Measurements(points[:, :2], "xy", points[:, 2], crs)
    try:
        values = np.array([np.nan if is_gap(cell) else float(cell or 0) for cell in cells])
    except ValueError as error:
        raise InputError(f"{path}, column '{wanted}': {error}") from None
    return Measurements(points[:, :2], "xy", values[owners], crs)


def from_mesh(name: str, path: Path, spec: MeasuredField) -> Measurements:
    """Read the data at the nodes, or else their z."""
    wanted = spec.column or name
    if format_of(path) == "netcdf":
        ugrid, at_nodes = read_ugrid(path)
        for key in (key for key in at_nodes if plain_header(key) == plain_header(wanted)):
            return Measurements(ugrid.points[:, :2], "xy", at_nodes[key].astype(float), spec.crs)
    try:
        whole = read_with_meshio(path, format_of(path))
        data = {plain_header(key): np.squeeze(values) for key, values in whole.point_data.items()}
    except InputError:
        # The project's own readers take some files of Gmsh and DOLFINx that meshio does not.
        data = {}
    if np.ndim(values := data.get(plain_header(wanted), 0)) == 1:
        axes = max(block.dim for block in whole.cells)
        return Measurements(whole.points[:, :axes], "xyz"[:axes], np.array(values, dtype=float), spec.crs)
    mesh = read_mesh(path).tidied()
    if spec.column not in (None, "z") or mesh.dimension != 2 or not mesh.points[:, 2:].any():
        raise InputError(f"{path} has no '{wanted}' at its nodes, nor heights in z. {suggestion(wanted, data)}")
    journal.note(f"{name} is the z of the nodes of {path.name}.")
    return Measurements(mesh.points[:, :2], "xy", mesh.points[:, 2], spec.crs)
