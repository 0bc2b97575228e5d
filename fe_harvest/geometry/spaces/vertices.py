"""The elements of degree 1 within a space of a higher degree."""

from typing import Any

import basix
import numpy as np
from scipy import sparse

from fe_harvest.geometry.spaces.space import Space


def from_vertices(space: Space) -> tuple[Any, int]:
    """Return the matrix that interpolates values at the mesh's vertices at the owned nodes, and the owned vertices.

    Its columns are the vertices of all ranks, numbered rank by rank.
    """
    halo = space.halo
    linear = basix.create_element(basix.ElementFamily.P, space.tagged.cell_type, 1)
    weights = linear.tabulate(0, space.element.points)[0, ..., 0]
    weights[abs(weights) < 1e-13] = 0
    dofs = space.functions.dofmap.list
    corners = dofs[:, [each for (each,) in space.element.entity_dofs[0]]]
    is_vertex = np.zeros(halo.size, dtype=bool)
    is_vertex[corners] = True
    count = int(is_vertex[: halo.owned].sum())
    numbers = (space.comm.exscan(count) or 0) + np.cumsum(is_vertex[: halo.owned]) - 1
    numbers = halo.fill(numbers).astype(np.int64)
    # Any cell that holds a node gives it the same weights.
    places = np.empty(halo.size, dtype=np.int64)
    places[dofs.ravel()] = np.arange(dofs.size)
    cells, own = np.divmod(places[: halo.owned], dofs.shape[1])
    entries = (weights[own].ravel(), numbers[corners[cells]].ravel(), np.arange(halo.owned + 1) * corners.shape[1])
    matrix = sparse.csr_array(entries, shape=(halo.owned, space.comm.allreduce(count)))
    matrix.eliminate_zeros()
    return matrix, count
