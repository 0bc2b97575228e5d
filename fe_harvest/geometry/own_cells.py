"""A DOLFINx mesh whose cells stay on the ranks that give them."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as meshes

from fe_harvest.numerics.parallel import Array, Comm


def mesh_of_own_cells(comm: Comm, kind: Any, cells: Array, points: Array) -> Any:
    """`cells` of this kind are straight, and number all ranks' `points` in turn."""

    def stay(*_: Any) -> Any:
        return graph.adjacencylist(np.full((len(cells), 1), comm.rank, dtype=np.int32))._cpp_object

    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(points.shape[1],)))
    return meshes.create_mesh(comm, cells, element, points, stay)
