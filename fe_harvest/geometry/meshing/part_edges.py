"""The edges of zones and boundaries that run along a shape's grid lines, and moving those lines onto them."""

from contextlib import suppress

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.tagged_mesh import Indicator, TaggedMesh
from fe_harvest.numerics.bisection import crossings
from fe_harvest.numerics.parallel import Array

#: Each cell is crossed at these two shares of its width. They are not mirror images, or a disc could look straight.
_ACROSS = (0.31, 0.58)
#: Places within this share of a cell are the same.
_SAME = 1e-6
#: No cell gets thinner than this share of the others.
_THINNEST = 0.02


def conforming_lines(tagged: TaggedMesh, lines: list[Array]) -> list[Array]:
    """Move the nearest of the mesh's even `lines` onto each edge, unless it is a side or two edges want it."""
    found: list[list[Array]] = [[np.zeros(0)] for _ in lines]
    for name in (*tagged.domain.zones, *tagged.domain.boundaries):
        # A mistake in a part is reported where the part is used.
        with suppress(InputError):
            for axis, edges in enumerate(found):
                edges.append(_edges(tagged, name, axis))
    everywhere = tagged.comm.allgather([np.unique(np.concatenate(edges)) for edges in found])
    return [_moved(along, np.concatenate([each[axis] for each in everywhere])) for axis, along in enumerate(lines)]


def _edges(tagged: TaggedMesh, name: str, axis: int) -> Array:
    """Return the coordinates at which the part ends within this rank's cells or facets, at right angles to the axis."""
    is_boundary = name in tagged.domain.boundaries
    entities = tagged.groups["shore" if is_boundary else "domain"].entities
    dimension = tagged.dimension - is_boundary
    if not dimension:
        return np.zeros(0)
    diagonal = tagged.place(is_boundary, entities, np.array([[0.0] * dimension, [1.0] * dimension]))
    first = diagonal.min(axis=1)
    sizes = np.ptp(diagonal, axis=1)
    found = np.full((len(_ACROSS), len(entities)), np.nan)
    for places, across in zip(found, _ACROSS, strict=True):
        low, high = (
            first + sizes * np.where(np.arange(tagged.dimension) == axis, end, across) for end in (_SAME, 1 - _SAME)
        )
        at_low, at_high = (Indicator(tagged, points, entities, is_boundary)(name) for points in (low, high))
        cut = at_low != at_high

        def contains(points: Array, among: Array = entities[cut]) -> Array:
            return Indicator(tagged, points, among, is_boundary)(name)

        places[cut] = crossings(contains, low[cut], high[cut])[:, axis]
    return np.asarray(found[0, abs(found[0] - found[1]) < _SAME * sizes[:, axis]])


def _moved(lines: Array, edges: Array) -> Array:
    width = lines[1] - lines[0]
    edges = np.sort(edges)
    moved = lines.copy()
    edges = edges[np.diff(edges, prepend=-np.inf) > _SAME * width]
    # An edge half-way between two lines takes the inner one, so that a symmetric water keeps a symmetric mesh.
    inwards = _SAME * np.sign(lines.mean() - edges)
    nearest = np.rint((edges - lines[0]) / width + inwards).astype(int)
    is_free = (np.bincount(nearest)[nearest] == 1) & (nearest > 0) & (nearest < len(lines) - 1)
    moved[nearest[is_free]] = edges[is_free]
    # Two edges close together on either side of a cell's middle would leave a sliver.
    for left in np.flatnonzero(np.diff(moved) < _THINNEST * width):
        moved[left : left + 2] = lines[left : left + 2]
    return moved
