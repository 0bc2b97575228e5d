"""A mesh as a file or a mesher gives it on rank 0, or one rank's rows of a file."""

from dataclasses import dataclass, field, replace
from typing import Literal

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array, Comm, anywhere

CORNERS = {"point": 1, "interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
#: Whole numbers on cells are tags if there are no more different ones than this.
_MOST_TAGS = 200


@dataclass
class Group:
    name: str
    number: int
    is_boundary: bool
    #: The nodes of each facet or cell.
    nodes: Array


@dataclass
class RawMesh:
    points: Array
    cells: Array
    cell_type: str
    degree: int = 1
    groups: list[Group] = field(default_factory=list)
    #: Whose order a cell's nodes are in. Both list the corners first, and alike.
    ordering: Literal["gmsh", "vtk"] = "vtk"

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.cell_type]

    @property
    def corners(self) -> Array:
        return self.cells[:, : CORNERS[self.cell_type]]

    def tidied(self) -> "RawMesh":
        """Return the mesh without repeated cells and unused nodes."""
        cells = self.cells[np.sort(np.unique(np.sort(self.corners, axis=1), axis=0, return_index=True)[1])]
        if cells.min() < 0 or cells.max() >= len(self.points):
            raise InputError("the mesh has cells whose nodes it does not list")
        used = np.unique(cells)
        number = np.full(len(self.points), -1)
        number[used] = np.arange(len(used))
        if not np.isfinite(self.points[used]).all():
            raise InputError("the mesh has a node whose coordinates are not numbers")
        groups = []
        for group in self.groups:
            if group.nodes.max(initial=0) >= len(number):
                raise InputError(f"the group '{group.name}' has nodes that the mesh does not list")
            nodes = number[group.nodes]
            groups.append(replace(group, nodes=nodes[(nodes >= 0).all(1)]))
        return replace(self, points=self.points[used], cells=number[cells], groups=groups)

    def renumbered(self, number: Array) -> "RawMesh":
        """Return the mesh with each node replaced by the node that has its new `number`."""
        groups = [replace(group, nodes=number[group.nodes]) for group in self.groups]
        return replace(self, cells=number[self.cells], groups=groups).tidied()


def groups_by_tag(
    cells: Array, tags: Array, is_boundary: bool, names: dict[int, str], comm: Comm = MPI.COMM_SELF
) -> list[Group]:
    """Return None if the values are not tags, but a field such as the depth.

    Ranks that hold shares get the same groups.
    """
    numbers = np.unique(np.concatenate(comm.allgather(np.unique(tags)[: _MOST_TAGS + 1])))
    if anywhere(comm, tags.size != len(cells)) or np.any(numbers != np.round(numbers)) or len(numbers) > _MOST_TAGS:
        return []
    return [Group(names.get(n, str(n)), n, is_boundary, cells[tags.ravel() == n]) for n in map(int, numbers)]
