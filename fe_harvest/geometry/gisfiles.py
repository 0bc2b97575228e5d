"""Reading one lake's outline and its coordinate system from a GIS file."""

import json
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shapely
from shapely.geometry import shape

from fe_harvest.errors import InputError, suggestion
from fe_harvest.text import read_text

SUFFIXES = (".geojson", ".json", ".shp", ".zip", ".gpkg", ".kml", ".kmz")


@dataclass
class Feature:
    #: Every text attribute; those whose column is called a name come first.
    names: list[str]
    polygons: list[Any]
    crs: str | None


def read_lake(path: Path, wanted: str | int | None) -> Feature:
    is_json = path.suffix.lower() in (".geojson", ".json")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        features = [f for f in (_geojson(path) if is_json else _gdal(path)) if f.polygons]
    if not features:
        raise InputError(f"{path} holds no polygon and no closed line")
    if wanted is None and len(features) == 1:
        return features[0]
    labels = [f"{i}: {f.names[0] if f.names else '(no name)'}" for i, f in enumerate(features, 1)]
    listing = "; ".join(labels[:60]) + ("; …" if len(labels) > 60 else "")
    if wanted is None:
        raise InputError(
            f"{path} holds {len(features)} lakes: choose one with domain.feature, by name or number. {listing}"
        )
    text = _folded(str(wanted))
    named = [i for i, f in enumerate(features) if text in map(_folded, f.names)]
    if isinstance(wanted, int) or (not named and text.isdecimal()):
        if not 1 <= int(wanted) <= len(features):
            raise InputError(f"domain.feature is {wanted}, but {path} holds only: {listing}")
        return features[int(wanted) - 1]
    if not named:
        names = [f.names[0] for f in features if f.names]
        raise InputError(f"domain.feature: {path} has no lake '{wanted}'. {suggestion(str(wanted), names)}")
    if len(named) > 1:
        choices = "; ".join(labels[i] for i in named)
        raise InputError(f"domain.feature: several lakes are called '{wanted}'. Choose by number: {choices}")
    return features[named[0]]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name.strip().casefold())


def _names(attributes: dict[str, Any]) -> list[str]:
    ordered = sorted(attributes.items(), key=lambda item: "name" not in item[0].lower())
    return [value.strip() for _, value in ordered if isinstance(value, str) and value.strip()]


def _polygons(geometry: Any) -> list[Any]:
    """The polygons in any geometry. Closed lines count, and one inside another is an island."""
    parts = [shapely.force_2d(geometry)]
    while any(hasattr(part, "geoms") for part in parts):
        parts = list(shapely.get_parts(parts))
    lines = [p for p in parts if p.geom_type in ("LineString", "LinearRing") and not p.is_empty]
    polygons = [p for p in parts if p.geom_type == "Polygon" and not p.is_empty]
    if lines and not polygons:
        enclosed = shapely.build_area(shapely.node(shapely.MultiLineString(lines)))
        polygons = [p for p in shapely.get_parts(enclosed) if not p.is_empty]
    return polygons


def _geojson(path: Path) -> list[Feature]:
    """Read here rather than by GDAL, which takes only UTF-8 and is slow to load."""
    try:
        document = json.loads(read_text(path, "shoreline"))
        crs = ((document.get("crs") or {}).get("properties") or {}).get("name", "OGC:CRS84")
        items = document["features"] if document["type"] == "FeatureCollection" else [document]
        geometries = [item.get("geometry") if item["type"] == "Feature" else item for item in items]
        return [
            Feature(_names(item.get("properties") or {}), _polygons(shape(geometry)), crs)
            for item, geometry in zip(items, geometries, strict=True)
            if geometry
        ]
    except InputError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        IndexError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{path} is not valid GeoJSON: {type(error).__name__}: {error}") from error


def _gdal(path: Path) -> Iterator[Feature]:
    import pyogrio

    sources: list[Any] = [str(path.resolve())]
    if path.suffix.lower() == ".kml":
        # GDAL's KML reader knows few encodings.
        sources = [re.sub(r"^\s*<\?xml[^>]*>", '<?xml version="1.0"?>', read_text(path, "shoreline")).encode()]
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                inside = [n for n in archive.namelist() if n.lower().endswith(SUFFIXES)]
            # Beside a shapefile or the like, a .json file is metadata.
            inside = [n for n in inside if not n.lower().endswith(".json")] or inside
            sources = [f"/vsizip/{sources[0]}/{n}" for n in inside if "__MACOSX" not in n]
        for source in sources:
            for layer, _ in pyogrio.list_layers(source):
                meta, _, geometries, columns = pyogrio.raw.read(source, layer=layer, force_2d=True)
                for row, binary in enumerate([] if geometries is None else geometries):
                    geometry = shapely.from_wkb(binary, on_invalid="fix")
                    if geometry is not None:
                        attributes = {n: c[row] for n, c in zip(meta["fields"], columns, strict=True)}
                        yield Feature(_names(attributes), _polygons(geometry), meta["crs"])
    except (RuntimeError, zipfile.BadZipFile, UnicodeError) as error:
        raise InputError(f"cannot read the shoreline {path}: {error}") from error
