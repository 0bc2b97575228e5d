"""Between arrays shaped (owned node, column, time) and the flat, scaled vectors that PETSc sees."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fe_harvest.families.spatial.equations.blocks import Block
from fe_harvest.numerics.parallel import Array, Halo, total
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import along_time


@dataclass(frozen=True, eq=False)
class _Piece:
    """A block beside the fields, as (node or 1, group of times)."""

    column: int
    #: The nodes that it lives on, or None if it has one value for all, which rank 0 holds.
    nodes: Array | None
    groups: Array
    span: slice


class Packing:
    """The fields come first, then each block that is not pointwise. A value that repeats is counted once.

    `weights` holds each node's quadrature weight in each column's part.
    """

    def __init__(self, halo: Halo, blocks: Sequence[Block], closure: Closure, weights: Array) -> None:
        self.halo = halo
        self.comm = halo.comm
        self.blocks = blocks
        self.closure = closure
        self.weights = weights
        self.shape = (halo.owned, len(blocks), len(closure.times))
        self.fields = sum(block.is_field for block in blocks)
        self.size = self._field_size = halo.owned * self.fields * self.shape[2]
        self._pieces = []
        for column, block in enumerate(blocks):
            if not block.is_field and not block.is_pointwise:
                nodes = np.flatnonzero(weights[:, column]) if block.varies_in_space else None
                groups = self.groups(block)
                count = (self.comm.rank == 0 if nodes is None else len(nodes)) * (groups[-1] + 1)
                self._pieces.append(_Piece(column, nodes, groups, slice(self.size, self.size + count)))
                self.size += int(count)

    def groups(self, block: Block) -> Array:
        """Return which of the block's values holds at each time."""
        times = np.arange(self.shape[2])
        return {"time": times, "period": self.closure.years, "constant": 0 * times}[block.timing]

    def summed(self, rows: Array) -> Array:
        """Return each value's equation, summed over its nodes, averaged over its times, and repeated as it is."""
        rows = rows.copy() if self._pieces else rows
        for piece in self._pieces:
            rows[:, piece.column] = self._reduced(piece, rows[:, piece.column])[..., piece.groups]
        return rows

    def _reduced(self, piece: _Piece, rows: Array) -> Array:
        rows = total(self.comm, rows.sum(axis=0))[None] if piece.nodes is None else rows
        return rows if piece.groups[-1] + 1 == self.shape[2] else along_time(self.closure.averaging(piece.groups), rows)

    def pack_rows(self, rows: Array) -> Array:
        flat = [rows[:, : self.fields].ravel()]
        for piece in self._pieces:
            reduced = self._reduced(piece, rows[:, piece.column])
            flat.append(reduced[slice(int(self.comm.rank == 0)) if piece.nodes is None else piece.nodes].ravel())
        return np.concatenate(flat) if self._pieces else flat[0]

    def picked(self, values: Array) -> Array:
        """Return a flat array of values that repeat as the unknowns do."""
        flat = [values[:, : self.fields].ravel()]
        for piece in self._pieces:
            nodes = slice(int(self.comm.rank == 0)) if piece.nodes is None else piece.nodes
            flat.append(values[nodes, piece.column][:, np.unique(piece.groups, return_index=True)[1]].ravel())
        return np.concatenate(flat)

    def unpack_rows(self, flat: Array) -> Array:
        """Return the rows that `pack_rows` takes to `flat`."""
        rows = self.unpack(flat)
        for piece in (piece for piece in self._pieces if piece.nodes is None):
            rows[:, piece.column] *= self._shares[:, piece.column, None]
        return rows

    @functools.cached_property
    def _shares(self) -> Array:
        return np.asarray(self.weights / total(self.comm, self.weights.sum(axis=0)))

    def pack(self, unknowns: Array) -> Array:
        if any(piece.nodes is None for piece in self._pieces):
            tied = np.array([not block.varies_in_space for block in self.blocks])
            unknowns = unknowns * np.where(tied, self._shares, 1.0)[..., None]
        return self.pack_rows(unknowns)

    def unpack(self, flat: Array, elsewhere: float = 0.0) -> Array:
        if self.fields == self.shape[1]:
            return flat.reshape(self.shape)
        unknowns = np.full(self.shape, elsewhere)
        unknowns[:, : self.fields] = flat[: self._field_size].reshape(self.shape[0], self.fields, self.shape[2])
        for piece in self._pieces:
            values = flat[piece.span].reshape(-1, piece.groups[-1] + 1)
            if piece.nodes is None:
                unknowns[:, piece.column] = total(self.comm, values.sum(axis=0))[piece.groups]
            else:
                unknowns[piece.nodes, piece.column] = values[:, piece.groups]
        return unknowns

    @functools.cached_property
    def index(self) -> Array:
        """The global place in the flat vector of each owned and ghost entry, or −1."""
        places = (self.comm.exscan(self.size) or 0) + np.arange(self.size, dtype=float)
        return self.halo.fill(self.unpack(places, -1.0)).astype(np.int64)

    @functools.cached_property
    def time_shares(self) -> Array:
        """What each (column, time) counts in the mean over its group of times."""
        shares = np.ones(self.shape[1:])
        for piece in self._pieces:
            shares[piece.column] = self.closure.averaging(piece.groups).sum(axis=0)
        return shares
