"""Straight simplices that tile a mesh, have its nodes as corners, and meet face to face."""

from itertools import permutations, product

import numpy as np

from fe_harvest.numerics.parallel import Array

#: The corners of a cube, numbered by the bits of their coordinates.
_CORNERS = np.array(list(product((0, 1), repeat=3)))
#: Nodes are ranked by their distance along this direction, to which no edge of a mesh is likely to be normal.
_ASCENDING = np.array([1.0, np.e / np.pi, 2**-0.5])


def simplices(reference: Array, cells: Array, x: Array) -> Array:
    """Return the simplices of these cells, whose nodes lie at `reference` in the reference cell and at `x` in space."""
    dimension = reference.shape[1]
    if dimension == 1:
        order = np.argsort(reference[:, 0])
        return cells[:, np.column_stack([order[:-1], order[1:]])].reshape(-1, 2)
    if dimension == 2:
        return cells[:, _triangles(reference)].reshape(-1, 3)
    degree = len(np.unique(reference.round(6))) - 1
    node_at = {tuple(place): node for node, place in enumerate(np.rint(degree * reference).astype(int))}
    if (degree,) * 3 not in node_at:
        return cells[:, _within_a_tetrahedron(node_at, degree)].reshape(-1, 4)
    cubes = [[node_at[tuple(place)] for place in origin + _CORNERS] for origin in product(range(degree), repeat=3)]
    return _of_cubes(cells[:, cubes].reshape(-1, 8), x @ _ASCENDING)


def _triangles(reference: Array) -> Array:
    from scipy.spatial import Delaunay

    triangles = Delaunay(reference).simplices
    areas = np.linalg.det(reference[triangles[:, 1:]] - reference[triangles[:, :1]])
    return np.asarray(triangles[abs(areas) > 1e-10])


def _within_a_tetrahedron(node_at: dict[tuple[int, ...], int], degree: int) -> Array:
    """Return Freudenthal's subdivision, which cuts each face alike whichever way the cell is turned.

    In the sums (i + j + k, j + k, k) of a node's place, its tetrahedra are the paths along a unit cube's three axes.
    """
    by_sums = {(i + j + k, j + k, k): node for (i, j, k), node in node_at.items()}
    found = []
    for origin in product(range(degree), repeat=3):
        for axes in permutations(np.eye(3, dtype=int)):
            path = [tuple(place) for place in np.cumsum([origin, *axes], axis=0)]
            if all(place in by_sums for place in path):
                found.append([by_sums[place] for place in path])
    return np.array(found)


def _of_cubes(cubes: Array, heights: Array) -> Array:
    """Cut each hexahedron into six tetrahedra, as Dompierre and others (1999) do.

    Each face is cut from its lowest corner, so both of its cells cut it alike. The triangles of the three faces
    opposite a cell's lowest corner are joined to that corner.
    """
    rows = np.arange(len(cubes))[:, None]
    # Exchanging corners by a bitwise "exclusive or" mirrors a cube, or a face, so that its lowest corner comes first.
    cubes = cubes[rows, np.arange(8) ^ np.argmin(heights[cubes], axis=1)[:, None]]
    found = []
    for axis in range(3):
        face = cubes[:, _CORNERS[:, axis] == 1]
        face = face[rows, np.arange(4) ^ np.argmin(heights[face], axis=1)[:, None]]
        found += [np.column_stack([cubes[:, 0], face[:, triangle]]) for triangle in ([0, 1, 3], [0, 2, 3])]
    return np.stack(found, axis=1).reshape(-1, 4)
