"""Interpolation from a distributed space as a matrix, for work that needs it often and in both directions."""

from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array, Halo
from fe_harvest.numerics.patch import around


def interpolation(source: Space, targets: Array) -> tuple[Any, Halo]:
    """Return the matrix that gives the values at this rank's targets, and the halo that fills in its columns.

    Those are the owned nodes, and then the other ranks' nodes that the targets need.
    """
    comm = source.comm
    owned = source.halo.owned
    patch = source.patch
    numbers = source.halo.global_index
    if comm.size > 1:
        patch, numbers = around(comm, [(patch, numbers)], targets)
    nodes = np.zeros((0, source.dimension + 1), dtype=np.int64)
    weights = np.zeros(nodes.shape)
    if len(targets):
        nodes, weights, _ = patch.locate(targets)
    needed = numbers[nodes].astype(np.int64)
    firsts = np.cumsum([0, *comm.allgather(owned)])
    columns = needed - firsts[comm.rank]
    is_ghost = (columns < 0) | (columns >= owned)
    ghosts, places = np.unique(needed[is_ghost], return_inverse=True)
    columns[is_ghost] = owned + places
    halo = Halo(comm, owned, ghosts, np.searchsorted(firsts, ghosts, side="right") - 1)
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(nodes), halo.size)), halo
