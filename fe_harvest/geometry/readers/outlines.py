"""From the lines and polygons of a GIS file to one valid area, in the file's own coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from shapely import Geometry, MultiPolygon, Polygon

from fe_harvest.errors import InputError
from fe_harvest.geometry.readers.gisfiles import parts_of
from fe_harvest.runtime import journal

#: A repair may change the area by at most this share.
SMALL_REPAIR = 0.01
#: Loose ends of lines are joined across gaps up to this share of the lines' extent.
SMALL_GAP = 0.005


def extent(geometries: Geometry | Sequence[Geometry]) -> float:
    """Return the diagonal of the bounding box."""
    west, south, east, north = shapely.total_bounds(geometries)
    return float(np.hypot(east - west, north - south))


def enclosed(lines: Sequence[Geometry]) -> list[Polygon]:
    """Return what lines enclose. A closed line inside another is a hole."""
    return parts_of(shapely.build_area(shapely.union_all(lines)), 2) if lines else []


def left_open(lines: Sequence[Geometry], polygons: Sequence[Polygon]) -> list[Geometry]:
    """Return the lines, or pieces of them, that neither bound nor cross these polygons."""
    if not lines or not polygons:
        return list(lines)
    pieces = parts_of(shapely.union_all(lines), 1)
    area = MultiPolygon(polygons)
    shapely.prepare(area)
    return [piece for piece in pieces if not area.covers(piece)]


def bridges(lines: Sequence[Geometry]) -> list[Geometry]:
    """Return short lines across the small gaps between loose ends, each to its nearest."""
    from scipy.spatial import KDTree

    pieces = parts_of(shapely.union_all(lines), 1)
    if not pieces:
        return []
    ends = np.concatenate([shapely.get_coordinates(piece)[[0, -1]] for piece in pieces])
    places, counts = np.unique(ends, axis=0, return_counts=True)
    loose = places[counts == 1]
    if len(loose) < 2:
        return []
    gaps, nearest = (found[:, 1] for found in KDTree(loose).query(loose, k=2))
    own = np.arange(len(loose))
    paired = (nearest[nearest] == own) & (own < nearest) & (gaps <= SMALL_GAP * extent(lines))
    return [shapely.LineString([loose[i], loose[nearest[i]]]) for i in own[paired]]


def repaired(polygon: Polygon, path: Path) -> list[Polygon]:
    """Return valid polygons. Rings that do not cross come back one by one, for `joined` to nest."""
    if not np.isfinite(shapely.get_coordinates(polygon)).all():
        raise InputError(f"{path} has coordinates that are not numbers")
    if polygon.is_valid:
        return [polygon]
    rings = [Polygon(ring) for ring in shapely.get_rings(polygon)]
    if all(shapely.is_valid(rings)) and not shapely.STRtree(rings).query(rings, "overlaps").size:
        return rings
    fault = shapely.is_valid_reason(polygon).split("[")[0].lower()
    mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if mended.is_empty and polygon.area == 0:
        return []
    change = mended.area / polygon.area - 1 if polygon.area else np.inf
    if abs(change) > SMALL_REPAIR:
        raise InputError(f"the outline in {path} has a fault ({fault}) too large to repair safely: mend it in a GIS")
    journal.note(
        f"An outline in {path.name} had a fault ({fault}) and was repaired; its area changed by {change:+.3%}."
    )
    # The loop of a crossing becomes a scrap that touches the rest in one point.
    largest, *rest = sorted(parts_of(mended, 2), key=lambda piece: -piece.area)
    return [largest, *(p for p in rest if p.area >= SMALL_REPAIR * mended.area or not p.intersects(largest))]


@dataclass(frozen=True)
class Joined:
    area: MultiPolygon
    #: How many polygons lay inside another and became islands, and how many were merged with a neighbour.
    islands: int
    merged: int


def joined(polygons: Sequence[Polygon], hairline: float) -> Joined:
    """A polygon inside another is an island in it, and one inside that a pond. Polygons that touch become one.

    Edges up to a `hairline` apart touch, since two drawings of one border seldom agree to the last digit.
    """
    parts = np.array(list({shapely.normalize(p).wkb: p for p in polygons}.values()), dtype=object)
    outer, inner = shapely.STRtree(parts).query(parts, "covers")
    shapely.prepare(edges := shapely.boundary(parts))
    is_island = outer != inner
    # A bay that is drawn again on top of its lake shares a stretch of its shore.
    for pair in np.flatnonzero(is_island & shapely.intersects(edges[outer], edges[inner])):
        is_island[pair] = edges[outer[pair]].intersection(edges[inner[pair]]).length == 0
    depths = np.bincount(inner[is_island], minlength=len(parts))
    area = MultiPolygon()
    merged = 0
    for depth in range(depths.max(initial=0) + 1):
        level = _united(list(parts[depths == depth]), hairline)
        merged += int(np.sum(depths == depth)) - len(level.geoms)
        area = level if depth == 0 else area.difference(level) if depth % 2 else area.union(level)
    return Joined(MultiPolygon(parts_of(area, 2)), int(np.sum(depths % 2)), merged)


def _united(parts: list[Polygon], hairline: float) -> MultiPolygon:
    pairs = shapely.STRtree(parts).query(np.array(parts, dtype=object), "dwithin", hairline).T
    neighbours = [(one, other) for one, other in pairs if one != other]
    if not neighbours:
        return MultiPolygon(parts)
    for one, other in neighbours:
        corners = shapely.points(shapely.get_coordinates(parts[other]))
        edge = parts[one].boundary
        shapely.prepare(edge)
        near = shapely.multipoints(corners[shapely.dwithin(edge, corners, hairline)])
        parts[one] = shapely.make_valid(shapely.snap(parts[one], near, hairline), method="structure")
    united = parts_of(shapely.union_all(parts), 2)
    # A ring's mean width is twice its area over its length.
    return MultiPolygon(
        [Polygon(p.exterior, [r for r in p.interiors if 2 * Polygon(r).area > hairline * r.length]) for p in united]
    )
