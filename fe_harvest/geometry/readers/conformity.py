"""Making sure that a mesh from a file is one flat water, whose outer facets are all real shore."""

from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.rawmesh import RawMesh
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: The corners of each facet of a cell, and of simplices that fill it, in the order of Gmsh and VTK.
FACETS = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_SIMPLICES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2], [0, 2, 3]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, 6, a, b] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
#: Places coincide if they are within this share of the size of their cell.
COINCIDENT = 1e-3
#: A coordinate that varies by less than this share of the mesh's extent is constant.
FLAT = 1e-9
#: A point is looked for in this many of the nearest cells.
_NEIGHBOURS = 12


@dataclass(frozen=True)
class _Facets:
    """The corners of outer facets with the cell behind each, and of inner ones with the cells on both sides."""

    outer: Array
    behind: Array
    inner: Array
    sides: Array


def conforming(mesh: RawMesh) -> RawMesh:
    mesh = mesh.tidied()
    spread = np.ptp(mesh.points, axis=0)
    dimension = mesh.dimension
    is_flat = np.all(spread[dimension:] <= FLAT * spread.max())
    flat = replace(mesh, points=mesh.points[:, :dimension])
    facets = _facets(flat)
    if len(spread) < dimension or not (is_flat or (dimension == 2 and _is_seen_from_above(flat, facets))):
        raise InputError(
            f"the mesh's cells are {dimension}D but do not lie in {' and '.join('xyz'[:dimension])} "
            "alone. If it has physical groups, Gmsh saved only those: add one for the water"
        )
    if not is_flat:
        journal.note(
            f"The mesh's z runs from {mesh.points[:, 2].min():.4g} to {mesh.points[:, 2].max():.4g}. The water is its "
            "plan in x and y, where z is 0; to use the heights, name the mesh as the file of a measured field."
        )
    if (fused := _fused(flat, facets)) is not flat:
        journal.note(
            f"Parts of the mesh touch, and were joined at {len(flat.points) - len(fused.points)} nodes that coincide."
        )
        facets = _facets(fused)
    _refuse_false_shores(fused, facets)
    return fused


def _matched(corners: Array) -> tuple[Array, Array]:
    """Return the rows that have no twin, and the pairs of those that have."""
    keys = np.sort(corners, axis=1)
    order = np.lexsort(keys.T)
    repeats = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    pairs = np.column_stack([order[repeats], order[repeats + 1]])
    return np.flatnonzero(np.bincount(pairs.ravel(), minlength=len(keys)) == 0), pairs


def _facets(mesh: RawMesh) -> _Facets:
    local = np.array(FACETS[mesh.cell_type])
    corners = mesh.corners[:, local].reshape(-1, local.shape[1])
    single, pairs = _matched(corners)
    return _Facets(corners[single], single // len(local), corners[pairs[:, 0]], pairs // len(local))


def _is_seen_from_above(plan: RawMesh, facets: _Facets) -> bool:
    """A lake bed is. The skin of a solid is not: its plan has cells without area, or folds over."""
    centres = plan.points[plan.corners].mean(axis=1)
    start = plan.points[facets.inner[:, :1]]
    along = plan.points[facets.inner[:, 1:]] - start
    across = centres[facets.sides] - start
    sides = along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0]
    areas = np.linalg.det(plan.points[plan.corners[:, 1:3]] - plan.points[plan.corners[:, :1]])
    return bool(np.all(sides.prod(axis=1) < 0) and np.all(areas != 0))


def _fused(mesh: RawMesh, facets: _Facets) -> RawMesh:
    """Join outer facets that coincide. Parts that meet only in a corner stay apart."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    nodes = np.unique(facets.outer)
    corners = mesh.points[mesh.corners[facets.behind]]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).min(axis=1)
    sizes = np.full(len(mesh.points), np.inf)
    np.minimum.at(sizes, facets.outer, edges[:, None])
    near = KDTree(mesh.points[nodes]).query_ball_point(mesh.points[nodes], COINCIDENT * sizes[nodes])
    number = np.arange(len(mesh.points))
    number[nodes] = [nodes[min(found)] for found in near]
    twins = facets.outer[_matched(number[facets.outer])[1]]
    if not len(twins):
        return mesh
    # Sorted by place, the corners of twin facets correspond.
    twins = np.take_along_axis(twins, np.argsort(number[twins], axis=-1), axis=-1)
    links = coo_array((np.ones(twins[:, 0].size), (twins[:, 0].ravel(), twins[:, 1].ravel())), (len(number),) * 2)
    clusters = csgraph.connected_components(links, directed=False)[1]
    return mesh.renumbered(np.unique(clusters, return_index=True)[1][clusters])


def _refuse_false_shores(mesh: RawMesh, facets: _Facets) -> None:
    """Just beyond a true shore there is no water."""
    centres = mesh.points[mesh.corners[facets.behind]].mean(axis=1)
    middles = mesh.points[facets.outer].mean(axis=1)
    is_false = covered(mesh, middles + COINCIDENT * (middles - centres), facets.behind)
    if is_false.any():
        place = ", ".join(f"{coordinate:.6g}" for coordinate in middles[is_false.argmax()])
        raise InputError(
            f"parts of the mesh touch or overlap at ({place}) without sharing their nodes, which would put a "
            "shore between them. Mesh them as one: in Gmsh, with Coherence or BooleanFragments"
        )


def covered(mesh: RawMesh, probes: Array, ignored: Array) -> Array:
    """Return whether each probe lies in a cell, other than the one that is `ignored` for it."""
    from scipy.spatial import KDTree

    centres = mesh.points[mesh.corners].mean(axis=1)
    is_covered = np.zeros(len(probes), dtype=bool)
    ranks = list(range(1, min(_NEIGHBOURS, len(centres)) + 1))
    for cells in KDTree(centres).query(probes, k=ranks)[1].T:
        for simplex in _SIMPLICES[mesh.cell_type]:
            corners = mesh.points[mesh.corners[cells][:, simplex]]
            edges = np.swapaxes(corners[:, 1:] - corners[:, :1], 1, 2)
            tried = np.flatnonzero((cells != ignored) & (np.linalg.det(edges) != 0))
            weights = np.linalg.solve(edges[tried], (probes - corners[:, 0])[tried, :, None])[..., 0]
            is_covered[tried] |= (weights.min(axis=1) >= -FLAT) & (weights.sum(axis=1) <= 1 + FLAT)
    return is_covered
