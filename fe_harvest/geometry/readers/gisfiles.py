"""Reading the features of a GIS vector file, and choosing among them."""

import json
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.crs import converted, on_earth, parsed
from fe_harvest.geometry.domain import FeatureChoice
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_file
from fe_harvest.runtime.text import read_text

#: What is looked for inside a zip file.
SUFFIXES = (".geojson", ".json", ".shp", ".gpkg", ".kml", ".kmz", ".gml", ".fgb", ".tab", ".mif", ".sqlite", ".dxf")
#: Files that hold no data but tell GDAL to fetch some, perhaps from the network.
_POINTER = re.compile(rb"<OGRVRTDataSource|<OGRWFSDataSource|WFS_Capabilities|gdal_streamed_alg", re.IGNORECASE)
_HEAD_BYTES = 2**16
_ID_COLUMN = re.compile(r"id|code|key|n[or]$|num", re.IGNORECASE)
_LISTED = 60
_DEEPEST_ZIP = 2


@dataclass(frozen=True)
class Feature:
    #: Columns and their values, as text or numbers.
    attributes: tuple[tuple[str, str | float], ...]
    geometry: shapely.Geometry
    crs: str | None
    layer: str = ""

    @property
    def names(self) -> list[str]:
        """Every text attribute, with those first whose column is called a name."""
        ordered = sorted(self.attributes, key=lambda pair: "name" not in pair[0].lower())
        return [value for _, value in ordered if isinstance(value, str)]

    @property
    def label(self) -> str:
        ids = [f"{column} {_folded(value)}" for column, value in self.attributes if _ID_COLUMN.search(column)]
        return next(iter(self.names + ids), "(no name)")

    def has(self, column: str, value: str | int) -> bool:
        pairs = (*self.attributes, ("layer", self.layer))
        return any(_folded(column) == _folded(c) and _folded(value) == _folded(v) for c, v in pairs)


def read_features(path: Path, crs: str | None, kind: str = "GIS") -> list[Feature]:
    """Read all features in one coordinate system: `crs` if that is given, else that of the first."""
    if not path.is_dir():
        require_file(path, kind)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read = _geojson(path) if path.suffix.lower() in (".geojson", ".json") else None
        features = [f for f in (_gdal(path) if read is None else read) if not f.geometry.is_empty]
    if crs is not None:
        return _across_the_date_line([replace(feature, crs=crs) for feature in features])
    common = next(filter(None, (on_earth(feature.crs) for feature in features)), None)

    def moved(feature: Feature) -> shapely.Geometry:
        return shapely.transform(
            feature.geometry, lambda xy: converted(xy, on_earth(feature.crs), common), include_z=None
        )

    features = [replace(f, crs=common, geometry=f.geometry if f.crs == common else moved(f)) for f in features]
    return _across_the_date_line(features)


def _across_the_date_line(features: list[Feature]) -> list[Feature]:
    """If an edge jumps from far east to far west, the shapes there get longitudes beyond 180, which keeps it short."""
    crs = on_earth(features[0].crs) if features else None
    if crs is None or not parsed(crs).is_geographic:
        return features
    longitudes = [shapely.get_coordinates(each.geometry)[:, 0] for each in features]
    is_pacific = [bool(np.all((abs(each) > 90) & (abs(each) <= 180))) for each in longitudes]

    def jumps(geometry: shapely.Geometry) -> bool:
        lines = [*parts_of(geometry, 1), *shapely.get_rings(parts_of(geometry, 2) or None)]
        steps = (abs(np.diff(shapely.get_coordinates(line)[:, 0])) for line in lines)
        return any(np.any((each > 180) & (each < 360)) for each in steps)

    def eastward(points: Array) -> Array:
        return np.column_stack([points[:, 0] % 360, points[:, 1:]])

    if not any(is_there and jumps(each.geometry) for each, is_there in zip(features, is_pacific, strict=True)):
        return features
    return [
        replace(each, geometry=shapely.transform(each.geometry, eastward, include_z=None)) if is_there else each
        for each, is_there in zip(features, is_pacific, strict=True)
    ]


def parts_of(geometry: shapely.Geometry | Sequence[shapely.Geometry], dimension: int) -> list[shapely.Geometry]:
    """Return the single points (0), lines (1) or polygons (2) in any geometry, without heights."""
    parts = list(shapely.get_parts(geometry)) if isinstance(geometry, shapely.Geometry) else list(geometry)
    while any(hasattr(part, "geoms") for part in parts):
        parts = list(shapely.get_parts(parts))
    return [shapely.force_2d(p) for p in parts if not p.is_empty and shapely.get_dimensions(p) == dimension]


def listing(features: Sequence[Feature], among: Sequence[int] | None = None) -> str:
    labels = [f"{i + 1}: {features[i].label}" for i in (range(len(features)) if among is None else among)]
    return "; ".join(labels[:_LISTED]) + ("; …" if len(labels) > _LISTED else "")


def chosen(features: Sequence[Feature], wanted: FeatureChoice, key: str, path: Path) -> list[int]:
    """Return the places in `features` of those that `wanted` means."""
    if isinstance(wanted, list):
        return sorted({i for each in wanted for i in chosen(features, each, key, path)})
    if wanted == "*":
        return list(range(len(features)))
    if isinstance(wanted, Mapping):
        columns = {"layer", *(column for feature in features for column, _ in feature.attributes)}
        for column in (column for column in wanted if _folded(column) not in map(_folded, columns)):
            raise InputError(f"{key}: {path} has no column '{column}'. {suggestion(column, columns)}")
        if found := [i for i, f in enumerate(features) if all(f.has(*pair) for pair in wanted.items())]:
            return found
        raise InputError(f"{key}: nothing in {path} has {dict(wanted)}. It holds: {listing(features)}")
    text = _folded(wanted)
    named = [i for i, feature in enumerate(features) if text in map(_folded, feature.names)]
    if named and isinstance(wanted, str):
        return named
    if not text.removeprefix("-").isdecimal():
        names = [feature.names[0] for feature in features if feature.names]
        raise InputError(f"{key}: {path} has nothing called '{wanted}'. {suggestion(str(wanted), names)}")
    return _numbered(features, int(text), key, path)


def _numbered(features: Sequence[Feature], number: int, key: str, path: Path) -> list[int]:
    """A number counts the features from 1. Beyond their count it is the value of an attribute."""
    text = str(number)
    holders = [(i, column) for i, f in enumerate(features) for column, v in f.attributes if _folded(v) == text]
    ids = [(i, column) for i, column in holders if _ID_COLUMN.search(column)]
    if 1 <= number <= len(features):
        if ids and number - 1 not in dict(ids):
            journal.note(
                f"{key} = {number} counts the features of {path.name}. "
                f"For the one whose {ids[0][1]} is {number}, write {key} = {{ {ids[0][1]} = {number} }}."
            )
        return [number - 1]
    if not holders:
        raise InputError(f"{key} is {number}, but {path} holds only: {listing(features)}")
    return sorted(dict(ids or holders))


def _folded(value: str | float) -> str:
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return unicodedata.normalize("NFKC", text.strip().casefold())


def _attributes(values: Mapping[str, object]) -> tuple[tuple[str, str | float], ...]:
    pairs: list[tuple[str, str | float]] = []
    for column, value in values.items():
        if isinstance(value, str) and value.strip():
            pairs.append((column, value.strip()))
        elif isinstance(value, numbers.Real):
            pairs.append((column, int(value) if isinstance(value, numbers.Integral) else float(value)))
    return tuple(pairs)


def _without_measures(item: dict[str, Any]) -> dict[str, Any]:
    """Drop a fourth ordinate, such as the time of a GPS track."""

    def cut(nested: Any) -> Any:
        return [cut(each) for each in nested] if nested and isinstance(nested[0], list) else nested[:3]

    return item | {"coordinates": cut(item["coordinates"])} if isinstance(item.get("coordinates"), list) else item


def _geojson(path: Path) -> list[Feature] | None:
    """Read here rather than by GDAL, which takes only UTF-8 and is slow to load. None for ESRI JSON or TopoJSON."""
    try:
        document = json.loads(read_text(path, "GIS"), object_hook=_without_measures)
        if document.get("type") == "Topology" or ("type" not in document and "features" in document):
            return None
        crs = ((document.get("crs") or {}).get("properties") or {}).get("name", "OGC:CRS84")
        items = document["features"] if document["type"] == "FeatureCollection" else [document]
        geometries = [item.get("geometry") if item["type"] == "Feature" else item for item in items]
        values = [item.get("properties") or {} for item in items]
        return [
            Feature(_attributes(known | {"id": known.get("id", item.get("id"))}), shape(geometry), str(crs), path.stem)
            for item, known, geometry in zip(items, values, geometries, strict=True)
            if geometry
        ]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path} is not valid GeoJSON: {type(error).__name__}: {error}") from error


def _in_archive(archive: zipfile.ZipFile, place: str, depth: int = 0) -> tuple[list[str], list[bytes]]:
    """Return GDAL's names for the GIS files in a zip file and in the zip files within it, and how each starts."""
    members = [name for name in archive.namelist() if "__MACOSX" not in name]
    inside = [name for name in members if name.lower().endswith(SUFFIXES)]
    # Beside a shapefile or the like, a .json file is metadata.
    inside = [name for name in inside if not name.lower().endswith(".json")] or inside
    heads = [archive.open(name).read(_HEAD_BYTES) for name in inside]
    inside += sorted({name.rpartition("/")[0] for name in members if name.lower().endswith(".gdbtable")})
    sources = [f"{place}/{name}" for name in inside]
    for name in (name for name in members if name.lower().endswith(".zip") and depth < _DEEPEST_ZIP):
        with zipfile.ZipFile(archive.open(name)) as inner:
            more, their_heads = _in_archive(inner, f"/vsizip/{{{place}/{name}}}", depth + 1)
        sources += more
        heads += their_heads
    return sources, heads


def _sources(path: Path) -> list[str | bytes]:
    """Return what GDAL is to open."""
    suffix = path.suffix.lower()
    heads: list[bytes] = []
    sources: list[str | bytes] = [str(path.resolve())]
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            inside, heads = _in_archive(archive, f"/vsizip/{path.resolve()}")
        sources = [*inside]
    elif suffix in (".kml", ".gml"):
        # GDAL's XML readers know few encodings, and that of GML would leave a file beside the user's.
        heads = [re.sub(r"^\s*<\?xml[^>]*>", '<?xml version="1.0"?>', read_text(path, "GIS")).encode()]
        sources = [heads[0]]
    elif path.is_file():
        with path.open("rb") as file:
            heads = [file.read(_HEAD_BYTES)]
    if any(_POINTER.search(head[:_HEAD_BYTES]) for head in heads):
        raise InputError(f"{path} only points to data elsewhere: name the file that holds them")
    return sources


def _gdal(path: Path) -> Iterator[Feature]:
    import pyogrio

    try:
        for source in _sources(path):
            for layer, _ in pyogrio.list_layers(source):
                meta, ids, geometries, columns = pyogrio.raw.read(source, layer=layer, return_fids=True)
                id_column = pyogrio.read_info(source, layer=layer)["fid_column"]
                table = dict(zip(meta["fields"], columns, strict=True)) | ({id_column: ids} if id_column else {})
                for row, binary in enumerate([] if geometries is None else geometries):
                    if (geometry := shapely.from_wkb(binary, on_invalid="fix")) is not None:
                        values = {name: column[row] for name, column in table.items()}
                        yield Feature(_attributes(values), geometry, meta["crs"], layer)
    except (RuntimeError, OSError, zipfile.BadZipFile, UnicodeError, shapely.errors.ShapelyError) as error:
        reason = str(error).partition("; It might help")[0]
        raise InputError(f"cannot read {path} as a GIS file: {reason}") from error
