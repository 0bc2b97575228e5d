"""Finding the lake among the features of a GIS file: one polygon, several that touch, or lines that enclose it."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely
from shapely import Geometry, MultiPolygon, Polygon

from fe_harvest.errors import InputError
from fe_harvest.geometry.crs import metres_per_unit
from fe_harvest.geometry.domain import FeatureChoice
from fe_harvest.geometry.readers import outlines
from fe_harvest.geometry.readers.gisfiles import Feature, chosen, listing, parts_of
from fe_harvest.runtime import journal

#: Edges touch if they are within this many metres, and within this share of the lake's extent.
HAIRLINE_METRES = 2.0
_HAIRLINE_SHARE = 1e-3
#: Open lines look like a broken shore if they are this long beside the way round them.
_NEARLY_CLOSED = 0.75
#: Open lines below this share of the shore's length are not worth a note.
_SCRAPS = 0.01
_CONTOUR_COLUMN = re.compile(r"depth|contour|isobath|elev", re.IGNORECASE)
#: The contour that a line belongs to, as the values of such columns.
type Level = tuple[str | float, ...]


@dataclass(frozen=True)
class Candidate:
    """What may be a lake, or a part or an island of one."""

    feature: Feature
    polygons: list[Polygon]
    is_drawn_in_lines: bool = False
    has_open_lines: bool = False

    @cached_property
    def filled(self) -> Geometry:
        filled = shapely.union_all([shapely.make_valid(Polygon(polygon.exterior)) for polygon in self.polygons])
        shapely.prepare(filled)
        return filled


@dataclass
class Drawing:
    """All that a file encloses, and the lines that enclose nothing."""

    candidates: list[Candidate] = field(default_factory=list)
    open_lines: list[Geometry] = field(default_factory=list)
    #: The short lines that were added to close gaps.
    bridges: list[Geometry] = field(default_factory=list)


def drawing_of(features: list[Feature], path: Path) -> Drawing:
    """Return first each feature that encloses something by itself, then what the other lines enclose together."""
    drawing = Drawing()
    loose = defaultdict[Level, list[Feature]](list)
    for feature in features:
        if not np.isfinite(shapely.get_coordinates(feature.geometry)).all():
            raise InputError(f"{path} has coordinates that are not numbers")
        if polygons := parts_of(feature.geometry, 2):
            drawing.candidates.append(Candidate(feature, polygons))
        lines = parts_of(feature.geometry, 1)
        closed = [] if polygons else outlines.enclosed(lines)
        rest = outlines.left_open(lines, closed)
        if closed:
            drawing.candidates.append(Candidate(feature, closed, True, bool(rest)))
        if rest:
            loose[_level(feature)].append(replace(feature, geometry=shapely.MultiLineString(rest)))
    for pieces in loose.values():
        lines = parts_of([piece.geometry for piece in pieces], 1)
        bridges = outlines.bridges(lines)
        closed = outlines.enclosed(lines + bridges)
        tree = shapely.STRtree([piece.geometry for piece in pieces])
        for polygon in closed:
            along = [pieces[i] for i in sorted(tree.query(polygon.exterior, "intersects"))] or pieces
            attributes = tuple(dict.fromkeys(pair for piece in along for pair in piece.attributes))
            feature = replace(along[0], attributes=attributes, geometry=polygon)
            drawing.candidates.append(Candidate(feature, [polygon], True))
        drawing.open_lines += outlines.left_open(lines, closed)
        drawing.bridges += bridges
    return drawing


def lake_in(features: list[Feature], wanted: FeatureChoice | None, crs: str, path: Path) -> MultiPolygon:
    drawing = drawing_of(features, path)
    metres = metres_per_unit(crs)
    candidates = drawing.candidates
    if not candidates:
        raise InputError(f"{path} holds no polygon and no closed line{_gap_in(drawing.open_lines)}")
    listed = [candidate.feature for candidate in candidates]
    picked = _unasked(candidates) if wanted is None else chosen(listed, wanted, "domain.feature", path)
    if not (isinstance(wanted, list | dict) or wanted == "*") and not _touch(
        candidates, picked, HAIRLINE_METRES / metres
    ):
        raise _several(listed, picked, wanted, path)
    inside = _inside(candidates, picked)
    islands = [] if isinstance(wanted, list) else [i for i in inside if _is_island(candidates, i, picked)]
    # An outline within another may be an island or a reserve, and lines within lines may be contours.
    if wanted is None and (_are_nested(candidates, picked) or _are_nested(candidates, islands)):
        raise _several(listed, picked, wanted, path)
    polygons = [p for i in picked + islands for each in candidates[i].polygons for p in outlines.repaired(each, path)]
    if not polygons:
        raise InputError(f"the outline in {path} encloses no area")
    lake = outlines.joined(polygons, min(HAIRLINE_METRES / metres, _HAIRLINE_SHARE * outlines.extent(polygons)))
    shapely.prepare(lake.area)
    if lake.merged:
        which = f" ({listing(listed, picked)})" if len(picked) > 1 else ""
        journal.note(f"Parts of the lake that touch were joined{which}; no shore lies between them.")
    if lake.islands:
        journal.note(f"Outlines inside the shore that were taken as islands: {lake.islands}.")
    others = sorted(set(inside) - set(islands))
    if ignored := [i for i in others if lake.area.covers(candidates[i].filled.point_on_surface())]:
        journal.note(
            f"Inside the lake, and taken as water: {listing(listed, ignored)}. To make one an island, "
            "list it with the lake in domain.feature."
        )
    _account_for_lines(drawing, lake.area, wanted is None or any(candidates[i].has_open_lines for i in picked), path)
    return lake.area


def _several(listed: list[Feature], picked: list[int], wanted: FeatureChoice | None, path: Path) -> InputError:
    if wanted is None:
        return InputError(
            f"{path} holds {len(listed)} lakes or islands: choose one with domain.feature, by name or number, "
            f'or several with a list or "*". {listing(listed)}'
        )
    return InputError(
        f"domain.feature: several lakes are called '{wanted}'. Choose by number, or take "
        f"them all with [{wanted!r}]: {listing(listed, picked)}"
    )


def _touch(candidates: list[Candidate], among: list[int], hairline: float) -> bool:
    """Return whether these hang together."""
    if len(among) == 1:
        return True
    from scipy.sparse import coo_array, csgraph

    shapes = np.array([MultiPolygon(candidates[i].polygons) for i in among], dtype=object)
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", hairline)
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(among),) * 2)
    return bool(csgraph.connected_components(links, directed=False)[0] == 1)


def _level(feature: Feature) -> Level:
    return tuple(value for column, value in feature.attributes if _CONTOUR_COLUMN.search(column) and value == value)


def _unasked(candidates: list[Candidate]) -> list[int]:
    """Without a choice the lake is everything but its islands, or the loops of rivers beside a polygon."""
    polygons = [i for i, candidate in enumerate(candidates) if not candidate.is_drawn_in_lines]
    lines = [i for i, candidate in enumerate(candidates) if candidate.is_drawn_in_lines]
    # Such a candidate's feature is the polygon that several lines enclose.
    loops = [i for i in lines if candidates[i].feature.geometry.geom_type == "Polygon"]
    if polygons and lines == loops and not set(polygons) & set(_inside(candidates, loops)):
        return polygons
    inner = {inner for _, inner in _nestings(candidates, lines, lines)}
    return sorted(polygons + [i for i in lines if i not in inner])


def _nestings(candidates: list[Candidate], outer: list[int], inner: list[int]) -> list[tuple[int, int]]:
    """Return the pairs of which the second lies within the outer ring of the first."""
    if not outer or not inner:
        return []
    tree = shapely.STRtree([MultiPolygon(candidates[i].polygons) for i in inner])
    near = [(i, inner[j]) for i in outer for j in tree.query(candidates[i].filled)]
    return [(i, j) for i, j in near if i != j and candidates[i].filled.covers(candidates[j].filled)]


def _inside(candidates: list[Candidate], picked: list[int]) -> list[int]:
    others = sorted(set(range(len(candidates))) - set(picked))
    return sorted({inner for _, inner in _nestings(candidates, picked, others)})


def _are_nested(candidates: list[Candidate], among: list[int]) -> bool:
    return bool(_nestings(candidates, among, among))


def _is_island(candidates: list[Candidate], inner: int, picked: list[int]) -> bool:
    """In a shore of lines, a closed line is an island unless it is a depth contour. A polygon might be a reserve."""
    levels = {_level(candidates[i].feature) for i in picked if candidates[i].is_drawn_in_lines}
    own = _level(candidates[inner].feature)
    return candidates[inner].is_drawn_in_lines and bool(levels) and (own in levels or not any(own))


def _account_for_lines(drawing: Drawing, lake: MultiPolygon, is_strict: bool, path: Path) -> None:
    """A shore with a gap must not leave its island to pass for the lake."""
    if bridged := [line for line in drawing.bridges if line.intersects(lake)]:
        widest = max(line.length for line in bridged) / outlines.extent(lake)
        journal.note(f"Gaps closed in the shore: {len(bridged)}, the widest {widest:.2%} of the lake's extent.")
    shapely.prepare(shore := lake.boundary)
    apart = shapely.MultiLineString([line for line in drawing.open_lines if not shore.intersects(line)])
    hull = apart.convex_hull
    if is_strict and hull.covers(lake) and apart.length > _NEARLY_CLOSED * hull.length:
        raise InputError(
            f"the only closed outline in {path} lies within lines that do not close, so it may be an island"
            f"{_gap_in(list(apart.geoms))}. Close the shore in a GIS, or choose the lake with domain.feature"
        )
    if (share := sum(line.length for line in drawing.open_lines) / lake.length) > _SCRAPS:
        journal.note(
            f"Lines of {path.name} that do not close were left out; they are {share:.0%} as long as the shore."
        )


def _gap_in(lines: list[Geometry]) -> str:
    if not lines:
        return ""
    longest = max(parts_of(shapely.line_merge(shapely.union_all(lines)), 1) or lines, key=lambda line: line.length)
    ends = " and ".join(f"({x:.7g}, {y:.7g})" for x, y in shapely.get_coordinates(longest)[[0, -1]])
    return f": the longest line has loose ends at {ends}"
