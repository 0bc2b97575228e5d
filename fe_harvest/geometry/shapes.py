"""Intervals, rectangles and boxes.

Their cells are tensor products, which keep the shape's symmetries and so its pitchforks.
"""

import numpy as np
from dolfinx import mesh as meshes

from fe_harvest.geometry.domain import SIDES, Domain
from fe_harvest.geometry.tagged_mesh import Part, TaggedMesh
from fe_harvest.numerics.parallel import Array, Comm


def shape(comm: Comm, domain: Domain, corners: Array, counts: Array) -> TaggedMesh:
    dimension, cells, no_ghosts = corners.shape[1], [int(n) for n in counts], meshes.GhostMode.none
    if dimension == 1:
        mesh = meshes.create_interval(comm, cells[0], corners[:, 0], ghost_mode=no_ghosts)
    elif dimension == 2:
        kind = meshes.CellType.quadrilateral
        mesh = meshes.create_rectangle(comm, list(corners), cells, kind, ghost_mode=no_ghosts)
    else:
        kind = meshes.CellType.hexahedron
        mesh = meshes.create_box(comm, list(corners), cells, kind, ghost_mode=no_ghosts)
    slack = (corners[1] - corners[0]) / counts / 10

    def side(axis: int, end: int) -> Part:
        def on_side(x: Array) -> Array:
            return np.abs(x[axis] - corners[end, axis]) < slack[axis]

        return Part(True, meshes.locate_entities_boundary(mesh, dimension - 1, on_side))

    sides = {SIDES[axis][end]: side(axis, end) for axis in range(dimension) for end in (0, 1)}
    return TaggedMesh(mesh, domain, sides)


def stretch(tagged: TaggedMesh, corners: Array) -> None:
    """Move the nodes of a shape so that it has these corners."""
    old = tagged.extent()
    x = tagged.mesh.geometry.x[:, : tagged.dimension]
    x[:] = corners[0] + (x - old[0]) * (corners[1] - corners[0]) / (old[1] - old[0])
