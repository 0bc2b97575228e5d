"""An invented lake, and ways to write it as people's GIS files have it."""

import json

import numpy as np
import pyogrio.raw
import pyproj
import shapely
from shapely.geometry import mapping

import fe_harvest as fh

OUTER = [(10, 60), (10.2, 60), (10.2, 60.1), (10.1, 60.12), (10, 60.1)]
ISLAND = [(10.08, 60.04), (10.08, 60.06), (10.12, 60.06), (10.12, 60.04)]
LAKE = shapely.Polygon(OUTER, [ISLAND])
GEOD = pyproj.Geod(ellps="WGS84")
UTM = "EPSG:32632"


def true_area(polygon):
    return GEOD.geometry_area_perimeter(shapely.orient_polygons(polygon))[0] / 1e6


def true_length(line):
    return GEOD.geometry_length(line) / 1e3


AREA, SHORE = true_area(LAKE), true_length(LAKE.boundary)


def meshed(file, **keys):
    changes = {f"domain.{key}": value for key, value in {"file": file, **keys}.items()}
    return fh.mesh(fh.load("coast", changes | {"controls.k.on": "shore"})).summary


def noted(summary, words):
    return any(words in note for note in summary["notes"])


def geojson(path, *geometries, **columns):
    columns = columns or {"Name": [f"Lake {letter}" for letter in "ABCDEFGH"]}
    features = [
        {"type": "Feature", "properties": {key: values[i] for key, values in columns.items()}, "geometry": mapping(g)}
        for i, g in enumerate(geometries)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def transformed(points, source, target):
    return np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*points.T))


def gis_file(path, crs, geometries=(LAKE,), driver=None, **columns):
    moved = shapely.transform(geometries, lambda xy: transformed(xy, "EPSG:4326", crs))
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(moved),
        [np.array(values, dtype=object if isinstance(values[0], str) else None) for values in columns.values()],
        list(columns),
        geometry_type=moved[0].geom_type,
        crs=crs,
        driver=driver or {".kml": "KML"}.get(path.suffix),
    )
    return path
