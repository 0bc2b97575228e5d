"""Between arrays shaped (owned node, column, time) and the flat, scaled vectors that PETSc sees."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fe_harvest.families.spatial.equations.blocks import Block
from fe_harvest.numerics.parallel import Array, Halo, total
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import along_time, fastest


@dataclass(frozen=True, eq=False)
class _Piece:
    """A block beside the fields, as (node or 1, group of times)."""

    column: int
    #: The nodes that it lives on, or None if it has one value for all, which rank 0 holds.
    nodes: Array | None
    groups: Array
    span: slice
    #: Takes the mean over each group, unless each is one time.
    averaging: Any


class Bordered(NamedTuple):
    """Unknowns or rows, with the blocks that are the same at all nodes held once."""

    #: Shaped (owned node, field, time).
    fields: Array
    #: Shaped (column, time), and the same on all ranks. It is 0 in the columns of fields and pointwise blocks.
    border: Array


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
                averaging = None if groups[-1] + 1 == len(groups) else fastest(closure.averaging(groups))
                self._pieces.append(_Piece(column, nodes, groups, slice(self.size, self.size + count), averaging))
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
        return self._over_groups(piece, rows)

    def _over_groups(self, piece: _Piece, rows: Array) -> Array:
        return rows if piece.averaging is None else along_time(piece.averaging, rows)

    def pack_rows(self, rows: Array) -> Array:
        fields = rows[:, : self.fields].ravel()
        return np.concatenate([fields, self.beside_fields(rows)]) if self._pieces else fields

    def beside_fields(self, rows: Array, weights: tuple[Array, Array] | None = None) -> Array:
        """Return the part of the packed rows that follows the fields, after these factors by node and by time."""
        flat = [np.zeros(0)]
        for piece in self._pieces:
            own = rows[:, piece.column]
            if weights:
                own = own * weights[0][:, piece.column] * weights[1][piece.column]
            reduced = self._reduced(piece, own)
            flat.append(reduced[slice(int(self.comm.rank == 0)) if piece.nodes is None else piece.nodes].ravel())
        return np.concatenate(flat)

    @property
    def is_bordered(self) -> bool:
        """Whether each block beside the fields has one value for all nodes, or none in the flat vector."""
        return all(piece.nodes is None for piece in self._pieces)

    def split(self, flat: Array) -> Bordered:
        """Return the parts of a flat vector that `is_bordered`. The fields are a view of it."""
        border = np.zeros(self.shape[1:])
        for piece in self._pieces if self.comm.rank == 0 else ():
            border[piece.column] = flat[piece.span][piece.groups]
        fields = flat[: self._field_size].reshape(self.shape[0], self.fields, self.shape[2])
        return Bordered(fields, total(self.comm, border) if self._pieces else border)

    def joined(self, parts: Bordered) -> Array:
        """Undo `split`. A value that holds for several times is the mean of theirs."""
        pieces = self._pieces if self.comm.rank == 0 else []
        means = [self._over_groups(piece, parts.border[piece.column]) for piece in pieces]
        return np.concatenate([parts.fields.ravel(), *means]) if means else parts.fields.ravel()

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
