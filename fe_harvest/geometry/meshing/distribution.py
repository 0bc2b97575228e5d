"""Dealing a mesh from rank 0 out to all ranks."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, graph, io
from dolfinx import mesh as meshes

from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import Domain
from fe_harvest.geometry.rawmesh import Group, RawMesh
from fe_harvest.geometry.tagged_mesh import Part, TaggedMesh
from fe_harvest.numerics.parallel import Array, Comm, on_root
from fe_harvest.runtime import journal

FEWEST_CELLS_A_RANK = 2
#: No larger mesh is sent whole to every rank.
MOST_COPIED_CELLS = 20_000
_FACETS = {
    "interval": "point",
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}


def are_too_few(comm: Comm, cells: float) -> bool:
    return comm.size > 1 and cells < FEWEST_CELLS_A_RANK * comm.size


def require_cells(comm: Comm, cells: int) -> None:
    if are_too_few(comm, cells):
        raise InputError(f"the mesh has {cells} cells, too few for {comm.size} ranks: use fewer ranks, or a finer mesh")


def halved(raw: RawMesh, domain: Domain) -> RawMesh:
    """Refine straight simplices on one rank as a distributed mesh is refined."""
    fine = assembled(MPI.COMM_SELF, domain, raw).refined()
    groups = []
    for group in raw.groups:
        dim = fine.dimension - group.is_boundary
        entities = fine.groups[group.name].entities
        groups.append(replace(group, nodes=meshes.entities_to_geometry(fine.mesh, dim, entities)))
    geometry = fine.mesh.geometry
    return replace(raw, points=np.array(geometry.x), cells=np.array(geometry.dofmaps[0]), groups=groups)


def read_on_root[T](comm: Comm, read: Callable[[], T]) -> T:
    """Read as `on_root` does, and give every rank the reader's notes."""

    def with_notes() -> tuple[T, list[str]]:
        with journal.recording(journal.Journal()) as reading:
            return read(), reading.notes

    result, notes = on_root(comm, with_notes)
    for note in notes:
        journal.note(note)
    return result


class Distributed(NamedTuple):
    """The first level of a hierarchy that has cells for all ranks."""

    tagged: TaggedMesh
    #: How many coarser levels there are.
    skipped: int = 0
    #: On every rank: the coarsest of all, if it is small enough to be copied.
    coarsest: RawMesh | None = None


def distribute(comm: Comm, domain: Domain, read: Callable[[], tuple[RawMesh, int]]) -> Distributed:
    """Call `read` on rank 0 and deal its cells out. It gives a mesh, and how often that may first be halved."""
    whole: list[RawMesh] = []

    def emptied() -> tuple[RawMesh, int, RawMesh | None]:
        raw, halvings = read()
        coarsest = raw if comm.size > 1 and len(raw.cells) <= MOST_COPIED_CELLS else None
        skipped = 0
        while skipped < halvings and are_too_few(comm, len(raw.cells)):
            raw = halved(raw, domain)
            skipped = skipped + 1
        whole.append(raw)
        groups = [replace(group, nodes=group.nodes[:0]) for group in raw.groups]
        return replace(raw, points=raw.points[:0], cells=raw.cells[:0], groups=groups), skipped, coarsest

    empty, skipped, coarsest = read_on_root(comm, emptied)
    return Distributed(assembled(comm, domain, whole[0] if whole else empty), skipped, coarsest)


def assembled(comm: Comm, domain: Domain, share: RawMesh) -> TaggedMesh:
    """Return the mesh of all ranks' shares, whose points are numbered through the ranks in order."""
    require_cells(comm, comm.allreduce(len(share.cells)))
    dimension = share.dimension
    spacing = basix.LagrangeVariant.equispaced

    def reordered(nodes: Array, kind: str) -> Array:
        order = cpp.io.perm_gmsh if share.ordering == "gmsh" else cpp.io.perm_vtk
        nodes = nodes if kind == "point" else nodes[:, order(meshes.to_type(kind), nodes.shape[1])]
        return np.ascontiguousarray(nodes, dtype=np.int64)

    element = basix.ufl.element("Lagrange", share.cell_type, share.degree, spacing, shape=(dimension,))
    points = np.ascontiguousarray(share.points[:, :dimension], dtype=float)
    mesh = meshes.create_mesh(comm, reordered(share.cells, share.cell_type), ufl.Mesh(element), points)
    groups = {}
    numbers = {}
    for group in share.groups:
        dim = dimension - group.is_boundary
        mesh.topology.create_connectivity(dim, dimension)
        nodes = reordered(group.nodes, _FACETS[share.cell_type] if group.is_boundary else share.cell_type)
        local, marks = io.distribute_entity_data(mesh, dim, nodes, np.ones(len(nodes), dtype=np.int32))
        tags = meshes.meshtags_from_entities(mesh, dim, graph.adjacencylist(local.astype(np.int32)), marks)
        taken = group.name in groups or group.name in ("domain", "shore")
        name = f"{group.name}_{group.number}" if taken else group.name
        groups[name] = Part(group.is_boundary, tags.indices)
        numbers[group.is_boundary, group.number] = name
    return TaggedMesh(mesh, domain, groups, numbers)


def nodes_of(tagged: TaggedMesh, is_boundary: bool, entities: Array) -> Array:
    """Return this rank's numbers for the nodes of each facet or cell."""
    dimension = tagged.dimension - is_boundary
    tagged.mesh.topology.create_connectivity(dimension, tagged.dimension)
    return np.asarray(meshes.entities_to_geometry(tagged.mesh, dimension, entities))


def reassembled(tagged: TaggedMesh, points: Array, pieces: Callable[[Array], Array]) -> TaggedMesh:
    """Return a new mesh of simplices with the same groups, partitioned afresh.

    `pieces` turns the `nodes_of` some facets or cells into simplices, which number all ranks' `points` in turn.
    """
    groups = {
        name: Group(name, 0, part.is_boundary, pieces(nodes_of(tagged, part.is_boundary, part.entities)))
        for name, part in tagged.groups.items()
        if name != "shore"
    }
    cells = groups.pop("domain").nodes
    kind = ("interval", "triangle", "tetrahedron")[tagged.dimension - 1]
    new = assembled(tagged.comm, tagged.domain, RawMesh(points, cells, kind, groups=list(groups.values())))
    return replace(tagged, mesh=new.mesh, groups=new.groups, parent=None, unmoved=None, _selected={})


def copied(tagged: TaggedMesh) -> TaggedMesh:
    """Return a mesh of straight simplices, partitioned afresh."""
    nodes = tagged.mesh.geometry.index_map()
    points = tagged.mesh.geometry.x[: nodes.size_local]
    return reassembled(tagged, points, lambda local: nodes.local_to_global(local.ravel()).reshape(local.shape))
