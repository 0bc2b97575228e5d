"""Draws the invented lake of the `lake` example, and writes it as GeoJSON.

Usage: python meshes/lake.py fe_harvest/case/examples/lake.geojson
"""

import json
import sys
from pathlib import Path

import numpy as np
import pyproj
from scipy.interpolate import CubicSpline

# Kilometres east and north of the centre. Smooth curves are laid through these points.
MAINLAND = [
    (-11, 0), (-9.5, -3), (-6, -4), (-4.5, -6.5), (-2.5, -7), (-1.5, -4.5), (2, -4), (6, -5),
    (10, -3.5), (11.5, -0.5), (9, 1.5), (7.5, 3), (8, 6), (6, 7.2), (4, 5), (1, 4), (-2.5, 5.5),
    (-6, 5), (-7.5, 2.8), (-10, 2.2),
]  # fmt: skip
ISLAND = [(2, 0), (3, 1.1), (4.6, 0.6), (4.8, -0.7), (3.2, -1)]
# The lake is nowhere, so it is put in the open Atlantic.
PLACE = pyproj.Proj("+proj=laea +lon_0=-30 +lat_0=45 +ellps=WGS84 +units=km")


def ring(corners: list[tuple[float, float]], points_between: int) -> list[list[float]]:
    closed = np.array([*corners, corners[0]])
    curve = CubicSpline(np.arange(len(closed)), closed, bc_type="periodic")
    x, y = curve(np.arange(len(corners) * points_between) / points_between).T
    degrees = np.column_stack(PLACE(x, y, inverse=True)).round(6).tolist()
    return [*degrees, degrees[0]]


if __name__ == "__main__":
    outline = {"type": "Polygon", "coordinates": [ring(MAINLAND, 4), ring(ISLAND, 3)]}
    lake = {"type": "Feature", "properties": {"name": "Invented lake"}, "geometry": outline}
    Path(sys.argv[1]).write_text(json.dumps(lake) + "\n")
