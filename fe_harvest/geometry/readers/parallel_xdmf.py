"""An XDMF mesh of which each rank reads a share, and the test that it needs none of `conformity`'s repairs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.rawmesh import RawMesh
from fe_harvest.geometry.readers.conformity import COINCIDENT, FACETS, FLAT, covered
from fe_harvest.geometry.readers.meshfiles import format_of
from fe_harvest.geometry.readers.xdmf import needs_meshio, read_xdmf
from fe_harvest.numerics.parallel import Array, Comm, anywhere, largest, on_root, smallest, unlimited

#: Water is looked for beyond an outer facet at so many times the distance within which `conformity` joins facets.
_PROBE_DEPTH = 3


def sound_share(comm: Comm, path: Path, facets: Path | None) -> RawMesh | None:
    """Return this rank's rows of the points, cells and groups, with the file's node numbers. All ranks must call it.

    None if rank 0 must read the file whole: it is of another format, or has something to repair or to refuse.
    """
    if comm.size == 1 or not on_root(comm, lambda: format_of(path) == "xdmf" and not needs_meshio(path)):
        return None
    try:
        share = read_xdmf(path, facets, comm)
    except InputError:
        return None
    return share if _is_flat_and_complete(comm, share) and _is_one_water(comm, share) else None


def _is_flat_and_complete(comm: Comm, share: RawMesh) -> bool:
    count = comm.allreduce(len(share.points))
    listed = [share.cells, *(group.nodes for group in share.groups)]
    is_unlisted = [np.any((nodes < 0) | (nodes >= count)) for nodes in listed]
    if share.points.ndim != 2 or share.cell_type not in FACETS or share.points.shape[1] < share.dimension:
        return False
    if anywhere(comm, [*is_unlisted, not len(share.cells), not np.isfinite(share.points).all()]):
        return False
    spread = np.array([largest(comm, axis) - smallest(comm, axis) for axis in share.points.T])
    return bool(np.all(spread[share.dimension :] <= FLAT * spread.max()))


def _is_one_water(comm: Comm, share: RawMesh) -> bool:
    """No cell is repeated, no facet has three cells, and just beyond each outer facet there is no water."""
    local = np.array(FACETS[share.cell_type])
    facets = share.corners[:, local].reshape(-1, local.shape[1])
    cells_at_facet = _repeats(comm, facets)
    if anywhere(comm, [np.any(cells_at_facet > 2), np.any(_repeats(comm, share.corners) > 1)]):
        return False
    nodes, corners = np.unique(share.corners, return_inverse=True)
    points = _points_of(comm, share.points[:, : share.dimension], nodes)
    own = replace(share, points=points, cells=corners.reshape(share.corners.shape))
    outer = np.flatnonzero(cells_at_facet == 1)
    behind = points[own.corners[outer // len(local)]]
    middles = points[np.searchsorted(nodes, facets[outer])].mean(axis=1)
    outwards = middles - behind.mean(axis=1)
    depth = _PROBE_DEPTH * COINCIDENT * np.linalg.norm(np.ptp(behind, axis=1), axis=1, keepdims=True)
    probes = middles + depth * outwards / np.maximum(np.linalg.norm(outwards, axis=1, keepdims=True), 1e-300)
    probes = np.concatenate(unlimited(comm).allgather(probes))
    probes = probes[np.all((probes >= points.min(axis=0)) & (probes <= points.max(axis=0)), axis=1)]
    return not anywhere(comm, covered(own, probes, np.full(len(probes), -1)))


def _repeats(comm: Comm, rows: Array) -> Array:
    """Return how often each row's set of nodes occurs on all ranks. Equal sets are counted by the same rank."""
    keys = np.sort(rows, axis=1)
    counter = keys[:, 0] % comm.size
    received = unlimited(comm).alltoall([keys[counter == rank] for rank in range(comm.size)])
    _, which, counts = np.unique(np.concatenate(received), axis=0, return_inverse=True, return_counts=True)
    answers = np.split(counts[which.ravel()], np.cumsum([len(part) for part in received])[:-1])
    repeats = np.empty(len(keys), dtype=int)
    repeats[np.argsort(counter, kind="stable")] = np.concatenate(unlimited(comm).alltoall(answers))
    return repeats


def _points_of(comm: Comm, points: Array, nodes: Array) -> Array:
    """Return the coordinates of these sorted nodes, from the ranks that read them."""
    starts = np.cumsum([0, *comm.allgather(len(points))])
    wanted = unlimited(comm).alltoall(np.split(nodes, np.searchsorted(nodes, starts[1:-1])))
    return np.concatenate(unlimited(comm).alltoall([points[each - starts[comm.rank]] for each in wanted]))
