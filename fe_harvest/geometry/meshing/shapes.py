"""Intervals, rectangles and boxes.

Their cells are tensor products, which keep the shape's symmetries and so its pitchforks.
The grid lines need not be evenly spaced.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import permutations
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as meshes

from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import SIDES, Domain
from fe_harvest.geometry.meshing.distribution import reassembled
from fe_harvest.geometry.meshing.part_edges import conforming_lines
from fe_harvest.geometry.own_cells import mesh_of_own_cells
from fe_harvest.geometry.tagged_mesh import Part, TaggedMesh
from fe_harvest.numerics.parallel import Array, Comm, anywhere

#: Coordinates that differ by less than this share of the shape's side are one grid line's.
_ROUNDING = 1e-11


def shape(comm: Comm, domain: Domain, corners: Array, counts: Array) -> TaggedMesh:
    """Return a mesh with so many even cells along each axis, whose lines then move onto the edges of parts."""
    lines = [np.linspace(low, high, int(count) + 1) for low, high, count in zip(*corners, counts, strict=True)]
    tagged = on_lines(comm, domain, lines)
    if domain.zones or domain.boundaries:
        _move_lines(tagged.mesh, lines, conforming_lines(tagged, lines))
    return tagged


def on_lines(comm: Comm, domain: Domain, lines: list[Array]) -> TaggedMesh:
    """Return the grid with these coordinates along each axis."""
    cells = [len(along) - 1 for along in lines]
    no_ghosts = meshes.GhostMode.none
    corners = np.array([along[[0, -1]] for along in lines]).T
    if len(lines) == 1:
        mesh = meshes.create_interval(comm, cells[0], corners[:, 0], ghost_mode=no_ghosts)
    elif len(lines) == 2:
        kind = meshes.CellType.quadrilateral
        mesh = meshes.create_rectangle(comm, list(corners), cells, kind, ghost_mode=no_ghosts)
    else:
        kind = meshes.CellType.hexahedron
        mesh = meshes.create_box(comm, list(corners), cells, kind, ghost_mode=no_ghosts)
    _move_lines(mesh, [np.linspace(along[0], along[-1], len(along)) for along in lines], lines)
    return _with_sides(mesh, domain, lines)


def _move_lines(mesh: Any, even: list[Array], new: list[Array]) -> None:
    for x, old, wanted in zip(mesh.geometry.x.T, even, new, strict=False):
        if not np.array_equal(old, wanted):
            x[:] = wanted[np.rint((x - old[0]) / (old[1] - old[0])).astype(int)]


def _with_sides(mesh: Any, domain: Domain, lines: list[Array]) -> TaggedMesh:
    def side(axis: int, end: int) -> Part:
        def on_side(x: Array) -> Array:
            return np.asarray(np.abs(x[axis] - lines[axis][-end]) < np.diff(lines[axis]).min() / 10)

        return Part(True, meshes.locate_entities_boundary(mesh, len(lines) - 1, on_side))

    return TaggedMesh(mesh, domain, {SIDES[axis][end]: side(axis, end) for axis in range(len(lines)) for end in (0, 1)})


def is_grid(tagged: TaggedMesh) -> bool:
    """Return whether it is a rectangle or a box of tensor cells, which can only be refined along whole grid lines."""
    return tagged.domain.corners is not None and tagged.dimension > 1 and not tagged.can_be_refined


def grid_lines(tagged: TaggedMesh) -> list[Array]:
    """Return the coordinates of all ranks' lines along each axis."""
    found = []
    for x in tagged.mesh.geometry.x.T[: tagged.dimension]:
        along = np.unique(np.concatenate(tagged.comm.allgather(np.unique(x))))
        found.append(along[np.diff(along, prepend=-np.inf) > _ROUNDING * np.ptp(along)])
    return found


def slabs_of(tagged: TaggedMesh, lines: list[Array]) -> list[Array]:
    """Return for each axis between which two of these lines each own cell lies."""
    middles = tagged.corners(tagged.part("domain").entities).mean(axis=1)
    return [np.searchsorted(along, x) - 1 for along, x in zip(lines, middles.T, strict=True)]


def halved_grid(coarse: TaggedMesh) -> TaggedMesh:
    """Each cell's children stay on its rank."""
    comm = coarse.comm
    old = grid_lines(coarse)
    lines = [np.union1d(along, (along[1:] + along[:-1]) / 2) for along in old]
    counts = [len(along) for along in lines]
    steps = basix.geometry(coarse.cell_type).astype(int).T
    # Shaped (axis, parent, child, corner): a cell's children lie as its corners do.
    places = 2 * np.array(slabs_of(coarse, old))[..., None, None] + steps[:, None, :, None] + steps[:, None, None]
    cells = np.ravel_multi_index(tuple(places), counts).reshape(-1, steps.shape[1])
    first, last = (math.prod(counts) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    given = np.unravel_index(np.arange(first, last), counts)
    points = np.column_stack([along[index] for along, index in zip(lines, given, strict=True)])
    fine = _with_sides(mesh_of_own_cells(comm, coarse.cell_type, cells, points), coarse.domain, lines)
    order = fine.mesh.topology.original_cell_index[: len(cells)] - (comm.exscan(len(cells)) or 0)
    return replace(fine, facts=coarse.facts, parent=coarse, parent_cells=order // steps.shape[1])


def is_cut(grid: TaggedMesh, name: str) -> bool:
    """Return whether the edge of a part runs through cells or facets of two or three dimensions."""
    # A mistake in a part is reported where the part is used.
    with suppress(InputError):
        part = grid.part(name)
        return grid.dimension - part.is_boundary > 1 and anywhere(grid.comm, part.share_of_each < 1)
    return False


def in_simplices(grid: TaggedMesh) -> TaggedMesh:
    """Each cell is cut along its diagonal that points away from the shape's middle, so mirror images stay alike."""
    geometry = grid.mesh.geometry
    middle = grid.extent().mean(axis=0)
    nodes = geometry.index_map()
    x = geometry.x[:, : grid.dimension]

    def pieces(corners: Array) -> Array:
        """Return Kuhn's simplices: one for each order in which the axes lead from the first corner to the last."""
        dimension = corners.shape[1].bit_length() - 1
        low = x[corners].min(axis=1, keepdims=True)
        is_mirrored = (low + x[corners].max(axis=1, keepdims=True)) / 2 < middle - _ROUNDING * np.ptp(x)
        steps = (x[corners] > low) != is_mirrored
        ordered = np.take_along_axis(corners, np.argsort(steps @ 2 ** np.arange(grid.dimension), axis=1), axis=1)
        paths = [np.cumsum([0, *(2**axis for axis in axes)]) for axes in permutations(range(dimension))]
        return np.reshape(nodes.local_to_global(ordered[:, paths].ravel()), (-1, dimension + 1))

    return reassembled(grid, x[: nodes.size_local], pieces)


def stretch(tagged: TaggedMesh, corners: Array) -> None:
    """Move the nodes of a shape so that it has these corners."""
    old = tagged.extent()
    x = tagged.mesh.geometry.x[:, : tagged.dimension]
    x[:] = corners[0] + (x - old[0]) * (corners[1] - corners[0]) / (old[1] - old[0])
