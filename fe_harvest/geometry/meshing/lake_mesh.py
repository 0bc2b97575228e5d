"""The coarsest mesh of a shoreline, and how often it is halved to reach the size asked for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.geometry.crs import Projection
from fe_harvest.geometry.domain import Domain
from fe_harvest.geometry.meshing.distribution import Distributed, distribute, read_on_root
from fe_harvest.geometry.meshing.shore_parts import ShoreParts
from fe_harvest.geometry.meshing.zone_edges import Basins, with_zone_edges
from fe_harvest.geometry.rawmesh import RawMesh
from fe_harvest.geometry.readers import gmsh_models
from fe_harvest.geometry.readers.shoreline import read_shoreline
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.runtime import journal

#: Equilateral triangles of side 1 in a unit of area.
_TRIANGLES = 2.3
#: By default the root of the area is this many cells, and a cell is this many cells of a fished shore.
_CELLS_ACROSS = 9
_SHORE_CELLS = 3
#: By default the stock's shortest length has this many nodes along the shore, and the shore at most the second.
_NODES_PER_LENGTH = 3.5
_MOST_SHORE_NODES = 6000
#: The model's lengths are sampled at this many points of the shore.
_SAMPLES = 200
#: How much cells grow for each unit of distance from a fished shore, in a mesh that is halved once. Each further
#: halving would halve this, so a coarser mesh is graded more steeply, up to the second figure.
_GRADING = 0.35
_STEEPEST = 1.0
#: The finest mesh may have this many times the cells that its sizes call for. Beyond the second figure, a size that
#: the case states counts for more than the last halving, which gives the error estimate its coarser mesh.
_EXCESS = 1.5
_MOST_EXCESS = 2.0
#: So many cells cost next to nothing, whatever was asked for.
_FEW_CELLS = 2000


@dataclass(frozen=True)
class _Sizes:
    """Of the finest cells: in open water, and at a fished shore."""

    water: float
    shore: float

    def cells(self, area: float, fished_length: float) -> float:
        """Cells grow linearly away from the shore, which adds the integral of 1 / size² across that band."""
        band = fished_length * (1 / self.shore - 1 / self.water) / _GRADING
        return _TRIANGLES * (area / self.water / self.water + band)


def mesh_shoreline(
    comm: Comm,
    domain: Domain,
    used_parts: set[str],
    shortest_length: Callable[[Array, Projection], float],
    degree: int,
    require_cells: Callable[[float], None],
) -> tuple[Distributed, int]:
    """`shortest_length` is that over which the stock changes; `require_cells` refuses what does not fit in memory."""
    source = read_on_root(comm, lambda: read_shoreline(domain))
    area = source.outline.area
    length = source.outline.length
    natural = np.sqrt(area) / _CELLS_ACROSS
    size = domain.size or natural
    resolved = shortest_length(source.points(length / _SAMPLES), source.projection) * degree / _NODES_PER_LENGTH
    natural_shore = min(natural / _SHORE_CELLS, max(resolved, length * degree / _MOST_SHORE_NODES))
    sizes = _Sizes(size, min(size, domain.shore_size or (size / _SHORE_CELLS if domain.size else natural_shore)))
    fished = used_parts - {"domain", *domain.zones}
    require_cells(sizes.cells(area, length * bool(fished)))
    lake = source.simplified(sizes.shore, domain.simplify)
    journal.say(f"meshing {area:.6g} km² of water with {length:.6g} km of shore")
    halvings = max(1, round(np.log2(2 * natural / size)))

    parts = ShoreParts(lake, domain, fished)

    def coarsest() -> tuple[RawMesh, int]:
        nonlocal halvings
        raw, halvings = _coarsest(parts, sizes, halvings)
        return raw, halvings

    first = distribute(comm, domain, coarsest)
    tagged = first.tagged
    halvings = comm.bcast(halvings) - first.skipped
    require_cells(tagged.cell_count * 4.0**halvings)
    tagged.projection = lake.projection
    tagged.shore_slack = lake.slack
    tagged.facts["shoreline"] = {
        "projection": lake.projection.definition,
        "area_in_file": area,
        "length_in_file": length,
        "area_change": lake.outline.area / area - 1,
        "length_change": lake.outline.length / length - 1,
    }
    return first, halvings


def _coarsest(parts: ShoreParts, sizes: _Sizes, most: int) -> tuple[RawMesh, int]:
    """Return the coarsest mesh whose halving does not overshoot, and the number of halvings.

    Halving is uniform, so it multiplies the small cells that short edges and narrows force on a coarse mesh.
    """
    rings = [[parts.with_ends(ring, sizes.shore) for ring in basin] for basin in parts.lake.rings()]
    rings, edges = with_zone_edges(rings, parts, sizes.water, sizes.shore)
    for halvings in range(most, 0, -1):
        scale = 2**halvings
        raw, needed = _triangulated(rings, edges, parts, sizes, scale, min(_STEEPEST, _GRADING * scale / 2))
        if len(raw.cells) * scale**2 <= _EXCESS * needed:
            return raw, halvings
    if parts.domain.size is None or 4 * len(raw.cells) <= max(_MOST_EXCESS * needed, _FEW_CELLS):
        return raw, 1
    raw, needed = _triangulated(rings, edges, parts, sizes, 1, _GRADING)
    if len(raw.cells) > _MOST_EXCESS * needed:
        journal.note(
            f"The shore's corners need {len(raw.cells) / needed:.1f} times the cells that domain.size calls for. "
            "A larger domain.simplify gives fewer."
        )
    return raw, 0


def _triangulated(
    rings: Basins, zone_edges: list[list[Array]], parts: ShoreParts, sizes: _Sizes, scale: int, grading: float
) -> tuple[RawMesh, float]:
    """Return a mesh with cells `scale` times the finest, and how many cells the finest should have."""
    lake = parts.lake
    shore = lake.points(sizes.shore * scale / 2)
    anchors = shore[parts.near_any(shore)]
    raw = gmsh_models.mesh_lake(rings, zone_edges, anchors, sizes.water * scale, sizes.shore * scale, grading)
    return raw.tidied(), sizes.cells(lake.outline.area, lake.outline.length * len(anchors) / len(shore))
