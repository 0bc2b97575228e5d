"""Quadrature points, and the maps between values at them and values at nodes."""

import functools
import math
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import basix
import numpy as np
from scipy import sparse

from fe_harvest.numerics.parallel import Array, total

#: Products of basis functions are kept for up to so many points, where making them costs more than using them.
_FEW_POINTS = 2000
_BLOCK_POINTS = 1024
#: Beyond so many points × times, work is done in blocks. With few times, a block's overhead would outweigh its sums.
_CACHED = 500_000
_LEAST_TIMES = 8


class PointBlock(NamedTuple):
    """Consecutive points and the nodes that they touch, with their basis functions unless the points are nodes."""

    span: slice
    nodes: Array | slice
    basis: Any = None
    transpose: Any = None

    def gather(self, local: Array) -> Array:
        return local[self.nodes] if self.basis is None else multiply(self.basis, local[self.nodes])

    def spread(self, values: Array, local: Array) -> None:
        local[self.nodes] += values if self.basis is None else multiply(self.transpose, values)


@dataclass(frozen=True, eq=False)
class Points:
    """Places at which terms are evaluated, and their quadrature weights."""

    #: The space that made them, and whose nodes they read.
    space: Any
    x: Array
    weights: Array
    #: Which node each point is, or else the basis functions' values at the points.
    nodes: Array | None = None
    basis: Any = None
    #: For points that are not nodes: runs of (cells, reference points).
    runs: tuple[tuple[Array, Array], ...] = ()
    #: On a boundary, for terms with derivatives: the outward unit normal at each point.
    normals: Array | None = None
    _partials: dict[tuple[int, ...], Any] = field(default_factory=dict)
    _transposed_partials: dict[tuple[int, ...], Any] = field(default_factory=dict)
    _partial_pairs: dict[tuple[tuple[int, ...], ...], tuple[Array, Array, list[Array]]] = field(default_factory=dict)

    @property
    def cells(self) -> Array:
        """The cell that each point lies in."""
        return np.concatenate([np.repeat(cells, len(at)) for cells, at in self.runs])

    def partial(self, axes: tuple[int, ...]) -> Any:
        """Return the matrix that takes nodal values to a partial derivative at the points.

        Second derivatives leave out the bending of a curved cell.
        """
        if not axes:
            return self.matrix
        if axes not in self._partials:
            space = self.space
            blocks = []
            for cells, at in self.runs:
                inverse = np.linalg.inv(space.tagged.jacobians(cells, at))
                table = space.element.tabulate(len(axes), at)[..., 0]
                values = 0.0
                for reference in product(range(space.dimension), repeat=len(axes)):
                    chain = np.prod([inverse[..., r, axis] for r, axis in zip(reference, axes, strict=True)], axis=0)
                    orders = np.bincount(reference, minlength=space.dimension)
                    values = values + chain[..., None] * table[basix.index(*map(int, orders))]
                blocks.append(space.basis_matrix(cells, np.asarray(values)))
            self._partials[axes] = sparse.vstack(blocks, format="csr")
        return self._partials[axes]

    def transposed_partial(self, axes: tuple[int, ...]) -> Any:
        if axes not in self._transposed_partials:
            self._transposed_partials[axes] = self.partial(axes).T
        return self._transposed_partials[axes]

    def partial_products(self, test: tuple[int, ...], trial: tuple[int, ...], values: Array) -> tuple[Array, ...]:
        """Return the entries of Σ value · ∂φᵢ ∂φⱼ, as `products` does."""
        if not test and not trial:
            return self.products(values)
        rows, columns, by_run = self._partial_pairs.get((test, trial)) or self._paired(test, trial)
        entries = []
        first = 0
        for pairs in by_run:
            cells, _, count = pairs.shape
            there = values[first : first + cells * count].reshape(cells, count, values.shape[1])
            entries.append((pairs @ there).reshape(-1, values.shape[1]))
            first += cells * count
        return rows, columns, np.concatenate(entries)

    def _paired(self, test: tuple[int, ...], trial: tuple[int, ...]) -> tuple[Array, Array, list[Array]]:
        """Return the rows and columns of ∂φᵢ ∂φⱼ, and its values for each run, shaped (cell, pair of nodes, point)."""
        width = self.space.dofs.shape[1]
        rows = []
        columns = []
        by_run = []
        first = 0
        for cells, at in self.runs:
            span = slice(first, first + len(cells) * len(at))
            left, right = (self.partial(axes).data.reshape(-1, width)[span] if axes else None for axes in (test, trial))
            plain = np.tile(self.space.element.tabulate(0, at)[0, ..., 0], (len(cells), 1))
            left, right = (plain if table is None else table for table in (left, right))
            pairs = (left[:, :, None] * right[:, None, :]).reshape(len(cells), len(at), width * width)
            by_run.append(np.swapaxes(pairs, 1, 2))
            rows.append(np.repeat(self.space.dofs[cells], width, axis=1).ravel())
            columns.append(np.tile(self.space.dofs[cells], width).ravel())
            first = span.stop
        found = (np.concatenate(rows), np.concatenate(columns), by_run)
        if len(self.x) <= _FEW_POINTS:
            self._partial_pairs[test, trial] = found
        return found

    @functools.cached_property
    def matrix(self) -> Any:
        if self.nodes is None:
            return self.basis
        count = len(self.nodes)
        entries = (np.ones(count), self.nodes.astype(np.int32), np.arange(count + 1, dtype=np.int32))
        return sparse.csr_array(entries, shape=(count, self.space.halo.size))

    @functools.cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    @property
    def _are_all_nodes(self) -> bool:
        return self.nodes is not None and len(self.nodes) == self.space.halo.size

    def gather(self, local: Array) -> Array:
        """Return the values at the points, from values at owned and ghost nodes."""
        if self.nodes is None:
            return multiply(self.basis, local)
        return local if self._are_all_nodes else local[self.nodes]

    def spread(self, values: Array, local: Array) -> None:
        """Add to `local` the transpose of `gather` applied to `values`."""
        if self.nodes is None and len(self.x) > len(local) / 4:
            local += multiply(self._transpose, values)
        elif self.nodes is None:
            local[self._touched[0]] += multiply(self._touched[1], values)
        elif self._are_all_nodes:
            local += values
        else:
            local[self.nodes] += values

    @functools.cached_property
    def _touched(self) -> tuple[Array, Any]:
        nodes = np.unique(self.basis.indices)
        return nodes, self.basis[:, nodes].T.tocsr()

    def pieces(self, times: int) -> list[tuple[slice, "Points | PointBlock"]]:
        """Return all points as one piece, or in blocks if their values at so many times would not fit in the cache."""
        if len(self.x) * times < _CACHED or times < _LEAST_TIMES:
            return [(slice(None), self)]
        return [(block.span, block) for block in self.blocks]

    @functools.cached_property
    def blocks(self) -> list["PointBlock"]:
        """The points in blocks, for work that goes to them and back without leaving the cache."""
        spans = [slice(first, first + _BLOCK_POINTS) for first in range(0, len(self.x), _BLOCK_POINTS)]
        if self.nodes is not None:
            return [PointBlock(span, span if self._are_all_nodes else self.nodes[span]) for span in spans]
        found = []
        for span in spans:
            rows = self.basis[span]
            nodes, columns = np.unique(rows.indices, return_inverse=True)
            basis = sparse.csr_array((rows.data, columns.astype(rows.indptr.dtype), rows.indptr))
            found.append(PointBlock(span, nodes, basis, basis.T))
        return found

    def lumped(self, values: Array) -> Array:
        """Return a diagonal in the place of Σ value · φᵢ φⱼ, for each column of `values`.

        Each value is shared among the nodes as φᵢ² is, which keeps its sum and its sign. That is HRZ lumping.
        """
        squares = self.matrix.power(2)
        return multiply(squares.T, values / squares.sum(axis=1)[:, None])

    def products(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the rows, columns and entries of Σ value · φᵢ φⱼ, for each column of `values`. Entries repeat."""
        if self.nodes is not None:
            return self.nodes, self.nodes, values
        rows = []
        columns = []
        entries = []
        first = 0
        for cells, tabulated, pairs in self._pairs:
            count = len(cells) * tabulated.shape[1]
            there = values[first : first + count].reshape(len(cells), tabulated.shape[1], values.shape[1])
            rows.append(self.space.dofs[cells][:, pairs[0]].ravel())
            columns.append(self.space.dofs[cells][:, pairs[1]].ravel())
            entries.append((tabulated @ there).reshape(-1, values.shape[1]))
            first += count
        return np.concatenate(rows), np.concatenate(columns), np.concatenate(entries)

    @functools.cached_property
    def _pairs(self) -> list[tuple[Array, Array, tuple[Array, ...]]]:
        tables = []
        for cells, at in self.runs:
            values = self.space.element.tabulate(0, at)[0, ..., 0]
            products = np.einsum("qi,qj->ijq", values, values)
            pairs = np.nonzero(abs(products).max(axis=2) > 1e-13)
            tables.append((cells, products[pairs], pairs))
        return tables

    def integral(self, values: Array) -> Any:
        summed = self.weights @ values.reshape(len(values), math.prod(values.shape[1:]))
        return total(self.space.comm, summed.reshape(values.shape[1:])[()])

    def evaluate(self, expression: Any) -> Array:
        """Evaluate a UFL expression on the user's own mesh, at the points."""
        mesh = self.space.tagged.mesh
        if self.nodes is not None:
            dofs = self.space.dofs
            reference = self.space.element.points
            local = np.zeros(self.space.halo.size)
            local[dofs] = self.space.expression(expression, reference).eval(mesh, self.space.cells)
            return self.space.halo.fill(local[: self.space.halo.owned])[self.nodes]
        parts = [self.space.expression(expression, at).eval(mesh, cells) for cells, at in self.runs]
        return np.concatenate([part.ravel() for part in parts])


def multiply(matrix: Any, values: Array) -> Array:
    """Return a sparse matrix times the first axis of `values`."""
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    return (matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])
