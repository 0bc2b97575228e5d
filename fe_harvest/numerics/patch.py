"""One rank's share of a mesh as plain arrays, and interpolation between such shares.

Interpolation needs nothing of how the mesh was numbered or split, so stored fields can be read on
any number of ranks and onto any mesh of the same water.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, total, unlimited

#: A target lies in a cell unless one of its barycentric coordinates is below minus this.
_INSIDE = 1e-9
#: Most targets lie in one of so many cells with the nearest centres.
_NEAREST = 4
_TARGETS_AT_ONCE = 5000


class Numbering(NamedTuple):
    """The numbers that one rank's points have among those of all ranks."""

    numbers: Array
    #: So many of the first points are this rank's own, and the ranks' own are numbered in turn. The rest are copies.
    owned: int

    @classmethod
    def without_copies(cls, comm: Comm, count: int) -> "Numbering":
        return cls((comm.exscan(count) or 0) + np.arange(count), count)


@dataclass(frozen=True, eq=False)
class Patch:
    #: Node coordinates, a row each. A model without space has one node and no coordinate.
    points: Array
    #: Straight segments, triangles or tetrahedra that join all nodes.
    cells: Array
    #: Which nodes it shares with the other ranks' patches. A stored patch does not know.
    numbering: Numbering | None = None

    @classmethod
    def point(cls) -> "Patch":
        return cls(np.zeros((1, 0)), np.zeros((1, 1), dtype=np.int32))

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def within(self, box: Array) -> tuple["Patch", Array]:
        """Return the cells that may touch `box`, and the nodes that they keep."""
        keep = np.ones(len(self.cells), dtype=bool)
        for axis in range(self.dimension):
            corners = self.points[self.cells, axis]
            low = corners.min(axis=1)
            high = corners.max(axis=1)
            keep &= (2 * high - low >= box[0, axis]) & (2 * low - high <= box[1, axis])
        nodes, cells = np.unique(self.cells[keep], return_inverse=True)
        return Patch(self.points[nodes], cells.reshape(-1, self.cells.shape[1])), nodes

    def locate(self, targets: Array) -> tuple[Array, Array, Array]:
        """Return for each target its nodes, their interpolation weights, and whether it lies in the patch."""
        if self.dimension == 1:
            return self._locate_on_line(targets)
        from scipy.spatial import KDTree

        corners = self.points[self.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        tree = KDTree(centres, balanced_tree=False)
        distances, found = tree.query(targets)
        weights = _barycentric(corners[found], targets)

        def consider(rows: Array, cells: Array) -> None:
            """Keep the cell that a target lies deepest in. Of several for one target the last assigned counts."""
            candidates = _barycentric(corners[cells], targets[rows])
            depths = candidates.min(axis=1)
            better = np.flatnonzero(depths > weights[rows].min(axis=1))
            better = better[np.argsort(depths[better], kind="stable")]
            found[rows[better]] = cells[better]
            weights[rows[better]] = candidates[better]

        def missing() -> Array:
            return np.flatnonzero((weights.min(axis=1) < -_INSIDE) & (distances <= 2 * radii.max()))

        if len(self.cells) > 1 and len(rows := missing()):
            for cells in tree.query(targets[rows], list(range(2, min(_NEAREST, len(self.cells)) + 1)))[1].T:
                is_missing = weights[rows].min(axis=1) < -_INSIDE
                consider(rows[is_missing], cells[is_missing])
        # Beside small cells a large one is not among the nearest. So each size is searched as far as it can reach.
        sizes = np.floor(np.log2(radii))
        for size in np.unique(sizes)[::-1]:
            if len(rows := missing()):
                cells = np.flatnonzero(sizes == size)
                alike = tree if len(cells) == len(sizes) else KDTree(centres[cells], balanced_tree=False)
                for some in np.array_split(rows, len(rows) // _TARGETS_AT_ONCE + 1):
                    reach = (1 + 2 * _INSIDE) * radii[cells].max()
                    pairs = KDTree(targets[some]).sparse_distance_matrix(alike, reach, output_type="ndarray")
                    consider(some[pairs["i"]], cells[pairs["j"]])
        is_inside = weights.min(axis=1) >= -_INSIDE
        weights[weights < 1e-10] = 0
        return self.cells[found].astype(np.int64), weights / weights.sum(axis=1, keepdims=True), is_inside

    def _locate_on_line(self, targets: Array) -> tuple[Array, Array, Array]:
        ends = np.sort(self.points[self.cells, 0], axis=1)
        order = np.argsort(ends[:, 0])
        # A target in a gap between cells belongs to the nearer one.
        borders = (ends[order[:-1], 1] + ends[order[1:], 0]) / 2
        nodes = self.cells[order[np.searchsorted(borders, targets[:, 0])]]
        weights = _barycentric(self.points[nodes], targets)
        inside = weights.min(axis=1) >= -_INSIDE
        weights[weights < 1e-10] = 0
        return nodes, weights / weights.sum(axis=1, keepdims=True), inside

    def interpolate(self, values: Array, targets: Array) -> Array:
        """Return the nodal `values` at `targets`; a target outside takes the value of a nearby edge."""
        if self.dimension == 0:
            return values
        if not len(targets):
            return np.zeros((0, *values.shape[1:]))
        nodes, weights, _ = self.locate(targets)
        return combine(values, nodes, weights)


def combine(values: Array, nodes: Array, weights: Array) -> Array:
    result = np.zeros((len(nodes), *values.shape[1:]))
    for corner in range(nodes.shape[1]):
        result += weights[:, corner].reshape(-1, *[1] * (values.ndim - 1)) * values[nodes[:, corner]]
    return result


def _barycentric(corners: Array, targets: Array) -> Array:
    edges = np.swapaxes(corners[:, 1:] - corners[:, :1], 1, 2)
    tail = np.linalg.solve(edges, (targets - corners[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - tail.sum(axis=1), tail])


def bounding_box(points: Array) -> Array:
    return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


def merge(pieces: Sequence[tuple[Patch, Array]]) -> tuple[Patch, Array]:
    """Return several patches with their nodal values as one."""
    offsets = np.cumsum([0] + [len(patch.points) for patch, _ in pieces])
    points = np.concatenate([patch.points for patch, _ in pieces])
    cells = np.concatenate([patch.cells + offsets[i] for i, (patch, _) in enumerate(pieces)])
    return Patch(points, cells), np.concatenate([values for _, values in pieces])


def around(comm: Comm, pieces: Sequence[tuple[Patch, Array]], targets: Array) -> tuple[Patch, Array]:
    """Return the cells around this rank's targets with their values, out of the pieces that all ranks hold."""

    def within(box: Array) -> list[tuple[Patch, Array]]:
        parts = [(*patch.within(box), values) for patch, values in pieces]
        return [(near, values[nodes]) for near, nodes, values in parts]

    received = unlimited(comm).alltoall([within(box) for box in comm.allgather(bounding_box(targets))])
    return merge([part for parts in received for part in parts])


def transfer(comm: Comm, source: Patch, values: Array, targets: Array) -> Array:
    """Interpolate a distributed field at each rank's own targets."""
    if comm.size > 1 and source.dimension:
        source, values = around(comm, [(source, values)], targets)
    return source.interpolate(values, targets)


def transfer_to_all(comm: Comm, source: Patch, values: Array, targets: Array) -> Array:
    """Do as `transfer` does, for a few targets that are the same on all ranks. The field stays where it is."""
    if comm.size == 1 or not source.dimension:
        return source.interpolate(values, targets)
    found = np.zeros((len(targets), *values.shape[1:]))
    misses = np.full(len(targets), np.inf)
    if len(source.cells):
        nodes, weights, _ = source.locate(targets)
        found = combine(values, nodes, weights)
        misses = np.linalg.norm(combine(source.points, nodes, weights) - targets, axis=1)
    found[np.argmin(comm.allgather(misses), axis=0) != comm.rank] = 0
    return np.asarray(total(comm, found))
