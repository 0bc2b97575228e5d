"""Simplices cut along the edges of zones, so that a field can jump there."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.patch import Numbering


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A patch whose cells each lie on one side of every zone's edge. A node on an edge stands once for each side."""

    #: It takes values at the patch's nodes to values at these.
    interpolation: sparse.csr_array
    #: Without zones nothing is cut, and there are none.
    cells: Array
    #: Where each node of the patch is among these.
    originals: Array
    #: Whether each node belongs to a zone, and to a boundary, by name.
    zones: dict[str, Array]
    boundaries: dict[str, Array]
    numbering: Numbering | None = None

    def arrays(self) -> dict[str, Array]:
        """Return what is stored of it, beside the names of its zones and boundaries."""
        matrix = self.interpolation
        members = np.column_stack([*self.zones.values(), *self.boundaries.values()])
        stored = {"weights": matrix.data, "parents": matrix.indices, "counts": np.diff(matrix.indptr)}
        stored |= {"cells": self.cells, "originals": self.originals, "members": members}
        return {f"subdivision_{key}": each for key, each in stored.items()}

    @classmethod
    def of_pieces(cls, pieces: Sequence[dict[str, Array]], zones: list[str], boundaries: list[str]) -> "Subdivision":
        """Join the stored `arrays` of several patches."""

        def joined(key: str, counted_by: str | None = None) -> Array:
            sizes = [len(piece[f"subdivision_{counted_by}"]) if counted_by else 0 for piece in pieces]
            offsets = np.cumsum([0, *sizes])
            return np.concatenate([piece[f"subdivision_{key}"] + offsets[i] for i, piece in enumerate(pieces)])

        starts = np.append(0, np.cumsum(joined("counts")))
        originals = joined("originals", "counts")
        shape = (len(starts) - 1, len(originals))
        matrix = sparse.csr_array((joined("weights"), joined("parents", "originals"), starts), shape)
        members = dict(zip([*zones, *boundaries], joined("members").T > 0, strict=True))
        of_zones, of_boundaries = ({name: members[name] for name in names} for names in (zones, boundaries))
        return cls(matrix, joined("cells", "counts"), originals, of_zones, of_boundaries)


def edges_of(cells: Array) -> Array:
    """Return the edges of simplices, shaped (cell, edge), each as one number that `ends_of` undoes."""
    ends = np.sort(cells[:, list(combinations(range(cells.shape[1]), 2))], axis=2).astype(np.int64)
    return np.asarray(ends[..., 0] << 32 | ends[..., 1])


def ends_of(edges: Array) -> Array:
    return np.stack([edges >> 32, edges & (2**32 - 1)], axis=-1)


def split_edges(cells: Array, edges: Array, first_node: int) -> tuple[Array, Array]:
    """Return the cells with the node `first_node` + i put on `edges[i]`, and the cell that each came from.

    Every cell is split at its edges in their given order, so neighbours still meet face to face.
    """
    pairs = np.array(list(combinations(range(cells.shape[1]), 2)))
    order = np.argsort(edges)
    origins = np.arange(len(cells))
    finished = [(cells[:0], origins[:0])]
    while len(cells) and len(edges):
        own = edges_of(cells)
        nearest = order[np.minimum(np.searchsorted(edges, own, sorter=order), len(edges) - 1)]
        turns = np.where(edges[nearest] == own, nearest, len(edges))
        is_split = turns.min(axis=1) < len(edges)
        finished.append((cells[~is_split], origins[~is_split]))
        turns = turns[is_split]
        halves = np.array([cells[is_split]] * 2)
        for half, corner in zip(halves, pairs[turns.argmin(axis=1)].T, strict=True):
            half[np.arange(len(half)), corner] = first_node + turns.min(axis=1)
        cells = np.concatenate(halves)
        origins = np.tile(origins[is_split], 2)
    all_cells, all_origins = zip(*finished, (cells, origins), strict=True)
    return np.concatenate(all_cells), np.concatenate(all_origins)
