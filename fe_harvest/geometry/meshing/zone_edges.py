"""The edges of zones as lines for a lake's mesh to follow, so that no cell lies in a zone in part."""

from contextlib import suppress
from functools import partial

import numpy as np
import shapely
from shapely import Geometry, LinearRing, LineString, MultiLineString, MultiPoint, Polygon

from fe_harvest.geometry.crs import Projection
from fe_harvest.geometry.domain import Drawn, Near, Selector
from fe_harvest.geometry.meshing.shore_parts import ShoreParts
from fe_harvest.geometry.meshing.straight_edges import straight_edges
from fe_harvest.geometry.readers.gisfiles import parts_of
from fe_harvest.numerics.parallel import Array

#: Each basin's rings: its mainland, and then its islands.
type Basins = list[list[Array]]

#: A disc becomes a polygon of its own area, with at least so many corners, whose sides sag by this share of a cell.
_FEWEST_CORNERS = 16
_SAG = 1 / 48
#: A drawn outline is simplified by the first of these shares of a cell that keeps its area within the second figure.
_TOLERANCES = (1 / 16, 1 / 64, 1 / 256, 1e-4)
_AREA_KEPT = 1e-3
#: It is not followed if it then has more corners than this for each cell along it, beyond those of a disc.
_MOST_CORNERS = 2.0
#: A line that runs within this share of a cell of the shore or of another line would leave slivers there. It may
#: cross that strip to end on them, within this many times the strip's width.
_CLEARANCE = 0.25
_CROSSING = 8.0
#: A formula is sampled at this share of a cell apart.
_SAMPLED = 1 / 8
#: A line ends at a corner that lies within the first share of a cell. The second is rounding.
_NEAREST = 0.15
_ROUNDING = 1e-7


def with_zone_edges(
    basins: Basins, parts: ShoreParts, cell: float, shore_cell: float
) -> tuple[Basins, list[list[Array]]]:
    """Return the rings with a corner wherever a line meets them, and each basin's lines.

    The sizes are the finest mesh's.
    """
    zones = parts.domain.zones
    outlines = [each for zone in zones.values() if (each := _outline(zone, parts.lake.projection, cell))]
    bounds = np.reshape(parts.lake.outline.bounds, (2, 2))
    for name in (name for name, zone in zones.items() if callable(zone)):
        with suppress(LookupError):
            sides = straight_edges(partial(parts.contains, name), bounds, _SAMPLED * cell)
            outlines += [MultiLineString(sides)] * bool(sides)
    if not outlines:
        return basins, [[] for _ in basins]
    # Cells are smaller along the shore only if some of it is fished.
    done = [_in_basin(rings, outlines, shore_cell if parts.names else cell) for rings in basins]
    return [rings for rings, _ in done], [lines for _, lines in done]


def _outline(zone: Selector, projection: Projection, cell: float) -> Geometry | None:
    """Return the outline of a disc or a drawn zone, unless it is too small or too ragged for the cells."""
    if isinstance(zone, Near) and len(zone.centre) == 2 and zone.radius > _CLEARANCE * cell:
        corners = max(_FEWEST_CORNERS, int(np.ceil(np.pi * np.sqrt(zone.radius / (2 * _SAG * cell)))))
        angles, step = np.linspace(0, 2 * np.pi, corners, endpoint=False, retstep=True)
        offsets = zone.radius * np.sqrt(step / np.sin(step)) * np.column_stack([np.cos(angles), np.sin(angles)])
        points = projection(np.array([zone.centre])) + offsets
        return LinearRing(points) if np.isfinite(points).all() else None
    if not isinstance(zone, Drawn) or not (region := zone.region(projection)).area:
        return None
    for tolerance in _TOLERANCES:
        simple = region.simplify(tolerance * cell)
        if abs(simple.area / region.area - 1) < _AREA_KEPT:
            break
    is_ragged = shapely.get_num_coordinates(simple) > _FEWEST_CORNERS + _MOST_CORNERS * simple.length / cell
    return None if is_ragged else simple.boundary


def _in_basin(rings: list[Array], outlines: list[Geometry], cell: float) -> tuple[list[Array], list[Array]]:
    water = Polygon(rings[0], rings[1:])
    edges = [LineString(np.vstack([ring, ring[:1]])) for ring in rings]
    for outline in outlines:
        for piece in _merged(parts_of(outline.intersection(water), 1)):
            for line in _clear_of(shapely.multilinestrings(edges), piece, cell):
                points = _ending_at_corners(line, shapely.get_coordinates(edges), cell)
                ends = MultiPoint(points[[0, -1]])
                edges = [*shapely.snap(edges, ends, _ROUNDING * cell), LineString(points)]
    followed = [shapely.get_coordinates(edge) for edge in edges]
    return [ring[:-1] for ring in followed[: len(rings)]], followed[len(rings) :]


def _merged(lines: list[Geometry]) -> list[Geometry]:
    return parts_of(shapely.line_merge(shapely.multilinestrings(lines)), 1) if lines else []


def _clear_of(edges: Geometry, line: Geometry, cell: float) -> list[Geometry]:
    """Return the stretches of a line that keep their distance from these edges, or head straight for them."""
    strip = edges.buffer(_CLEARANCE * cell)
    kept = []
    for stretch in parts_of(line.difference(edges), 1):
        clear = parts_of(stretch.difference(strip), 1)
        crossings = [
            part
            for part in _merged(parts_of(stretch.intersection(strip), 1))
            if part.length < _CROSSING * _CLEARANCE * cell and part.distance(edges) < _ROUNDING * cell
        ]
        kept += [each for each in _merged(clear + crossings if clear else []) if each.length > _CLEARANCE * cell]
    return [each.simplify(_ROUNDING * cell) for each in kept]


def _ending_at_corners(line: Geometry, corners: Array, cell: float) -> Array:
    points = shapely.get_coordinates(line)
    for _ in ("one end", "the other"):
        distances = np.linalg.norm(corners - points[0], axis=1)
        along = points[1] - points[0]
        if distances.min() < _NEAREST * cell:
            # Only the last cell's length of the line bends to the corner.
            bends = distances.min() > _ROUNDING * cell and np.hypot(*along) > 2 * cell
            knee = [points[0] + cell * along / np.hypot(*along)] * int(bends)
            points = np.vstack([corners[distances.argmin()], *knee, points[1:]])
        points = points[::-1]
    # The line's own corners next to an end would make slivers too.
    is_kept = np.linalg.norm(points[:, None] - points[[0, -1]], axis=2).min(axis=1) > _CLEARANCE * cell / 2
    is_kept[[0, -1]] = True
    return np.asarray(points[is_kept])
