"""A lake's outline in kilometres: projected, and simplified for meshing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import MultiPolygon, Polygon

from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import DEGREES, Projection, converted, on_earth
from fe_harvest.geometry.domain import Domain
from fe_harvest.geometry.readers import outlines
from fe_harvest.geometry.readers.gisfiles import parts_of, read_features
from fe_harvest.geometry.readers.lakes import HAIRLINE_METRES, lake_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: Basins and islands below this share of the lake's area are slivers.
SLIVER = 1e-6
#: Unless told a tolerance, the meshed lake keeps the file's area and length of shore within these shares.
_AREA_KEPT = 1e-3
_LENGTH_KEPT = 5e-3
#: Slivers may take this share of the shore with them.
_SLIVERS_LENGTH = _LENGTH_KEPT / 2
#: A shore is smoothed if it has this many corners for each cell along it.
_RAGGED = 1.2
#: The tolerances that are tried, in cells: for a ragged shore, and for one that only has needless corners.
_SMOOTHING = (1 / 4, 1 / 16, 1 / 64)
_TIDYING = (1e-4,)
#: The chord of an edge may miss it by this share of the root of the area.
_BEND = 5e-4
#: Smaller changes than this share are rounding.
_UNCHANGED = 1e-7


@dataclass(frozen=True)
class Shoreline:
    outline: MultiPolygon
    projection: Projection
    #: How far in km this outline may lie from the one that a GIS shows.
    slack: float

    def rings(self) -> list[list[Array]]:
        return [
            [np.array(ring.coords)[:-1] for ring in (polygon.exterior, *polygon.interiors)]
            for polygon in shapely.get_parts(self.outline)
        ]

    def points(self, spacing: float) -> Array:
        return np.unique(shapely.get_coordinates(shapely.segmentize(self.outline, spacing)), axis=0)

    def simplified(self, cell: float, tolerance: float | None) -> "Shoreline":
        """Unless told a tolerance, smooth only a shore with more corners than cells, and gently."""
        whole = self.outline
        kept, dropped = _without_slivers(whole, np.inf if tolerance else _SLIVERS_LENGTH * whole.length)
        is_ragged = shapely.get_num_coordinates(kept) > _RAGGED * kept.length / cell
        defaults = [cell * share for share in (_SMOOTHING if is_ragged else _TIDYING)]
        for attempt in defaults if tolerance is None else [tolerance]:
            after = shapely.simplify(kept, attempt, preserve_topology=True)
            area = after.area / whole.area - 1
            length = after.length / whole.length - 1
            if abs(area) < _AREA_KEPT and abs(length) < _LENGTH_KEPT:
                break
        is_smoothed = max(abs(after.area / kept.area - 1), abs(after.length / kept.length - 1)) >= _UNCHANGED
        steps = [f"slivers below {SLIVER * whole.area * 1e6:.3g} m² were dropped ({dropped})"] * bool(dropped)
        steps += [f"the shore was simplified to within {attempt:.3g} km"] * is_smoothed
        if steps:
            done = " and ".join(steps)
            journal.note(
                f"{done[0].upper()}{done[1:]}, which changed the area by {area:+.3%} "
                f"and the shore's length by {length:+.3%}."
            )
        if len(kept.geoms) > 1:
            journal.note(f"The lake has {len(kept.geoms)} separate basins; no stock passes between them.")
        return Shoreline(MultiPolygon(parts_of(after, 2)), self.projection, self.slack + attempt * is_smoothed)


def read_shoreline(domain: Domain) -> Shoreline:
    path = domain.file
    assert path is not None
    features = read_features(path, domain.crs, "shoreline")
    if not features:
        raise InputError(f"{path} holds no polygon and no closed line")
    ask = 'Name its coordinate system in the case, such as domain.crs = "EPSG:32632"'
    crs = on_earth(features[0].crs)
    if crs is None:
        raise InputError(f"{path} does not say what its coordinates mean (no .prj file?). {ask}")
    drawn = lake_in(features, domain.feature, crs, path)
    degrees = converted(shapely.get_coordinates(drawn), crs, DEGREES)
    if not np.all(np.abs(degrees) <= [360, 90]):
        raise InputError(f"the coordinates in {path} are not valid in {crs[:40]}. {ask}")
    projection = Projection.centred_on(degrees)

    def project(xy: Array) -> Array:
        return projection(converted(xy, crs, DEGREES))

    drawn = _following_its_edges(drawn, project)
    outline = shapely.transform(drawn, project)
    if not outline.is_valid:
        # The halves of a lake on the date line meet only now, and edges that nearly touched may cross.
        polygons = [valid for polygon in outline.geoms for valid in outlines.repaired(polygon, path)]
        outline = outlines.joined(polygons, HAIRLINE_METRES / 1e3).area
    bend = _bends(drawn, project)[1].max()
    outline = shapely.normalize(shapely.remove_repeated_points(outline))
    return Shoreline(outline, projection, float(bend) + HAIRLINE_METRES / 1e3)


def _bends(drawn: MultiPolygon, project: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return each edge's length in the file, and how far its middle lies from its chord once it is projected."""
    rings = [np.array(ring.coords) for ring in shapely.get_rings(drawn.geoms)]
    starts, ends = (np.concatenate([ring[span] for ring in rings]) for span in (slice(-1), slice(1, None)))
    misses = project((starts + ends) / 2) - (project(starts) + project(ends)) / 2
    return np.linalg.norm(ends - starts, axis=1), np.linalg.norm(misses, axis=1)


def _following_its_edges(drawn: MultiPolygon, project: Callable[[Array], Array]) -> MultiPolygon:
    """Cut up the edges that the projection bends, such as a border along a parallel. A bend grows as the square."""
    lengths, bends = _bends(drawn, project)
    allowed = _BEND * np.sqrt(shapely.transform(drawn, project).area)
    is_bent = bends > allowed
    if not (allowed > 0 and is_bent.any()):
        return drawn
    longest = np.min(lengths[is_bent] * np.sqrt(allowed / bends[is_bent]))
    return MultiPolygon(parts_of(shapely.segmentize(drawn, longest), 2))


def _without_slivers(outline: MultiPolygon, spare_length: float) -> tuple[MultiPolygon, int]:
    """Drop the smallest rings for as long as their shores add up to no more than `spare_length`."""
    rings, basins = shapely.get_rings(outline.geoms, return_index=True)
    areas = shapely.area(shapely.polygons(rings))
    order = np.argsort(areas, kind="stable")
    is_kept = np.ones(len(rings), dtype=bool)
    is_kept[order] = (areas[order] >= SLIVER * outline.area) | (np.cumsum(shapely.length(rings[order])) > spare_length)
    # A basin's outer ring comes first and is its largest, so it is the last to go.
    kept = [rings[is_kept & (basins == basin)] for basin in np.unique(basins[is_kept])]
    return MultiPolygon([Polygon(shore, islands) for shore, *islands in kept]), int(np.sum(~is_kept))
