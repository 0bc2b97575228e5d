"""A mesh as a file or a mesher gives it on rank 0, and its distribution over the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, io
from dolfinx import mesh as meshes

from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import Domain
from fe_harvest.geometry.tagged_mesh import Part, TaggedMesh
from fe_harvest.numerics.parallel import Array, Comm, together

CORNERS = {"point": 1, "interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


@dataclass
class Group:
    name: str
    number: int
    is_boundary: bool
    #: The nodes of each facet or cell.
    nodes: Array


@dataclass
class RawMesh:
    """`cells` lists nodes in DOLFINx's order."""

    points: Array
    cells: Array
    cell_type: str
    degree: int = 1
    groups: list[Group] = field(default_factory=list)

    def tidied(self) -> "RawMesh":
        """Without repeated cells, unused nodes and constant coordinates."""
        corners = np.sort(self.cells[:, : CORNERS[self.cell_type]], axis=1)
        cells = self.cells[np.sort(np.unique(corners, axis=0, return_index=True)[1])]
        if cells.min() < 0 or cells.max() >= len(self.points):
            raise InputError("the mesh has cells whose nodes it does not list")
        used = np.unique(cells)
        number = np.full(len(self.points), -1)
        number[used] = np.arange(len(used))
        points, dimension = self.points[used], DIMENSIONS[self.cell_type]
        if not np.isfinite(points).all():
            raise InputError("the mesh has a node whose coordinates are not numbers")
        spread = np.ptp(points, axis=0)
        if np.any(spread[dimension:] > 1e-9 * spread.max()) or len(spread) < dimension:
            raise InputError(
                f"the mesh's cells are {dimension}D but do not lie in {' and '.join('xyz'[:dimension])} "
                "alone. If it has physical groups, Gmsh saved only those: add one for the water"
            )
        groups = []
        for group in self.groups:
            if group.nodes.max(initial=0) >= len(number):
                raise InputError(f"the group '{group.name}' has nodes that the mesh does not list")
            nodes = number[group.nodes]
            groups.append(Group(group.name, group.number, group.is_boundary, nodes[(nodes >= 0).all(1)]))
        return RawMesh(points[:, :dimension], number[cells], self.cell_type, self.degree, groups)


def require_cells(comm: Comm, cells: int) -> None:
    if comm.size > 1 and cells < 2 * comm.size:
        raise InputError(
            f"the coarsest mesh of this run has {cells} cells, too few for {comm.size} ranks: "
            "use fewer ranks, or a smaller domain.size"
        )


def distribute(comm: Comm, domain: Domain, read: Callable[[], RawMesh]) -> TaggedMesh:
    """Call `read` on rank 0 and deal its cells out."""
    raw = None
    with together(comm):
        if comm.rank == 0:
            raw = read().tidied()
    outline = raw and RawMesh(
        raw.points[:0],
        raw.cells[:0],
        raw.cell_type,
        raw.degree,
        [Group(g.name, g.number, g.is_boundary, g.nodes[:0]) for g in raw.groups],
    )
    outline, count = comm.bcast((outline, raw and len(raw.cells)))
    require_cells(comm, count)
    share: RawMesh = raw or outline
    dimension = DIMENSIONS[share.cell_type]
    spacing = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", share.cell_type, share.degree, spacing, shape=(dimension,))
    cells = np.ascontiguousarray(share.cells, dtype=np.int64)
    mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), np.ascontiguousarray(share.points))
    groups, numbers = {}, {}
    for group in share.groups:
        dim = dimension - group.is_boundary
        mesh.topology.create_connectivity(dim, dimension)
        nodes = np.ascontiguousarray(group.nodes, dtype=np.int64)
        local, marks = io.distribute_entity_data(mesh, dim, nodes, np.ones(len(nodes), dtype=np.int32))
        tags = meshes.meshtags_from_entities(mesh, dim, graph.adjacencylist(local.astype(np.int32)), marks)
        taken = group.name in groups or group.name in ("domain", "shore")
        name = f"{group.name}_{group.number}" if taken else group.name
        groups[name] = Part(group.is_boundary, tags.indices)
        numbers[group.is_boundary, group.number] = name
    return TaggedMesh(mesh, domain, groups, numbers)
