"""The mesh of water × age. The age is its last coordinate."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.own_cells import mesh_of_own_cells
from fe_harvest.geometry.tagged_mesh import TaggedMesh
from fe_harvest.numerics.parallel import Array, Comm

#: The cell over a water's cell with so many corners.
_CELLS = {1: "interval", 2: "quadrilateral", 3: "tetrahedron", 4: "hexahedron"}
#: A prism as three tetrahedra. With its triangle's corners in the order of their global numbers, neighbours match.
_PRISM = np.array([[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]])


class Facets(NamedTuple):
    """Some of this rank's outer facets: the cell behind each, which of its sides it is, and the share that counts."""

    cells: Array
    sides: Array
    shares: Array


class TensorMesh:
    """Each rank holds all ages over its own cells of the water. Without water every rank has the ages for itself."""

    def __init__(self, water: TaggedMesh | None, ages: Array) -> None:
        self.water = water
        self._levels = len(ages)
        comm: Comm = MPI.COMM_SELF if water is None else water.comm
        self._corners: Array
        self._corners, places = (np.zeros((1, 1), dtype=np.int64), np.zeros((1, 0))) if water is None else _cells(water)
        count, width = self._corners.shape
        base = np.sort(self._corners, axis=1) if width == 3 else self._corners
        below = base[:, None] * len(ages) + np.arange(len(ages) - 1)[:, None]
        cells = np.concatenate([below, below + 1], axis=2)
        cells = cells[:, :, _PRISM] if width == 3 else cells[:, :, None]
        per_column = cells.shape[1] * cells.shape[2]
        x = np.column_stack([np.repeat(places, len(ages), axis=0), np.tile(ages, len(places))])
        self.mesh = mesh_of_own_cells(comm, _CELLS[width], cells.reshape(-1, cells.shape[3]), x)
        topology = self.mesh.topology
        own = topology.original_cell_index[: topology.index_map(topology.dim).size_local]
        #: The water's cell under each own cell.
        self.parents = own // per_column - (comm.exscan(count) or 0)

    def _facets(self, chosen: Array) -> Facets:
        """Return the facets, from the share of each (cell, side)."""
        cells, sides = np.nonzero(chosen)
        return Facets(cells, sides, chosen[cells, sides].astype(float))

    def _side_nodes(self) -> tuple[Array, Array]:
        """Return for each (cell, side, corner) the water's node and the number of the age."""
        geometry = self.mesh.geometry
        nodes = geometry.input_global_indices[geometry.dofmaps[0][: len(self.parents)]]
        return np.divmod(nodes[:, np.array(basix.topology(self.mesh.basix_cell())[-2])], self._levels)

    def face(self, is_oldest: bool) -> Facets:
        return self._facets(np.all(self._side_nodes()[1] == is_oldest * (self._levels - 1), axis=2))

    def over_boundary(self, name: str) -> Facets:
        assert self.water is not None
        part = self.water.part(name)
        nodes = self._side_nodes()[0]
        sides = basix.topology(self.water.cell_type)[-2]
        shares = np.zeros((len(self._corners), len(sides)))
        shares[self.water.sides(part.entities)] = part.share_of_each
        chosen = np.zeros(nodes.shape[:2])
        for side, corners in enumerate(sides):
            ends = self._corners[self.parents][:, corners]
            lies_over = (nodes[..., None] == ends[:, None, None]).any(axis=3).all(axis=2)
            chosen += lies_over * shares[self.parents, side, None]
        return self._facets(chosen)

    def over_zone(self, name: str) -> Array:
        """Return the share of each own cell."""
        if self.water is None:
            return np.ones(len(self.parents))
        part = self.water.part(name)
        shares = np.zeros(len(self._corners))
        shares[part.entities] = part.share_of_each
        return shares[self.parents]


def _cells(water: TaggedMesh) -> tuple[Array, Array]:
    """Return the global numbers of each own cell's corners, and the places of the owned corners."""
    if water.mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        raise InputError("`forms` of an age model needs a mesh of straight cells, to extend it along the age")
    geometry = water.mesh.geometry
    index = geometry.index_map()
    local = geometry.dofmaps[0][water.part("domain").entities]
    numbers = index.local_to_global(local.ravel()).reshape(local.shape)
    return numbers, geometry.x[: index.size_local, : water.dimension]
