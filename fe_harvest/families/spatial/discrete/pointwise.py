"""The derivatives of the rates at quadrature points: applying them, eliminating unknowns, and assembling them.

The Jacobian of a system is its linear terms less these.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fe_harvest.families.spatial.discrete.packing import Bordered
from fe_harvest.families.spatial.equations.hamiltonian import Entries
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array

#: For each part its points, and entries that include the quadrature weights.
type Pointwise = list[tuple[Points, Entries]]


def add_product(pointwise: Pointwise, local: Array, rows: Array) -> None:
    """Add the entries times `local` to `rows`. Both are shaped (node with ghosts, column, time)."""
    for points, entries in pointwise:
        if not entries:
            continue
        for span, block in points.pieces(rows.shape[2]):
            there = block.gather(local)
            rates = np.zeros((len(there), *rows.shape[1:]))
            for (row, column), entry in entries.items():
                rates[:, row] += entry[span] * there[:, column]
            block.spread(rates, rows)


def subtract_from_fields(entries: Entries, x: Bordered, rows: Array) -> None:
    """Take entries at the owned nodes times `x` from the rows of the fields."""
    fields = rows.shape[1]
    for (row, column), entry in entries.items():
        if row < fields:
            rows[:, row] -= entry * (x.fields[:, column] if column < fields else x.border[column])


def border_rows(entries: Entries, x: Bordered) -> Array:
    """Return the border's rows of entries at the owned nodes times `x`, summed over this rank's nodes."""
    fields = x.fields.shape[1]
    rows = np.zeros_like(x.border)
    for (row, column), entry in entries.items():
        if row >= fields and column >= fields:
            rows[row] += entry.sum(axis=0) * x.border[column]
        elif row >= fields:
            rows[row] += np.einsum("nt,nt->t", entry, x.fields[:, column])
    return rows


class Elimination(NamedTuple):
    """One step of Gaussian elimination, at every node and time at once."""

    column: int
    pivot: Array
    #: The unknown's entries in the other equations, and the other unknowns' entries in its own.
    below: dict[int, Numbers]
    beside: dict[int, Numbers]


def eliminate(entries: Entries, column: int, pivot: Array) -> Elimination:
    """Replace `entries` by their Schur complement: eᵢⱼ − eᵢₖ eₖⱼ / pivot."""
    entries.pop((column, column), None)
    below = {i: entries.pop((i, j)) for i, j in list(entries) if j == column}
    beside = {j: entries.pop((i, j)) for i, j in list(entries) if i == column}
    for i, left in below.items():
        for j, right in beside.items():
            entries[i, j] = entries.get((i, j), 0.0) - left * right / pivot
    return Elimination(column, pivot, below, beside)


def weaken_saddles(entries: Entries, controls: Sequence[int], levels: Sequence[int]) -> None:
    """Weaken the entries between a control and the `levels` after it, wherever together they make a saddle.

    A mixture's Hamiltonian is concave in its share p and in each level u, but in all of them together only if

        r = Σ H_pu² / (H_pp H_uu) < 1.

    Elsewhere Newton's step would head for the saddle. Dividing H_pu by r turns r into 1 / r, and leaves a maximum as it
    is. Changing H_pp would not do: it freezes the share of a level that a limit holds, which these entries do not show.
    """
    for control in controls:
        coupled = [level for level in levels if level in controls and level > control and (control, level) in entries]
        ratio: Numbers = 0.0
        for level in coupled:
            curvatures = abs(entries[control, control] * entries[level, level])
            ratio = ratio + entries[control, level] ** 2 / np.maximum(curvatures, TINY)
        for level in coupled:
            entries[control, level] = entries[level, control] = entries[control, level] / np.maximum(ratio, 1.0)


class Triplets(NamedTuple):
    """Matrix entries between the nodes `rows` and `columns`, shaped (pair of nodes, pair of times)."""

    key: tuple[int, int]
    rows: Array
    columns: Array
    values: Array
    #: The times of the equations and of the unknowns.
    times: tuple[Any, Any] = (slice(None), slice(None))


def linear_triplets(mass: Any, transports: Sequence[Any], in_time: Sequence[Any]) -> Iterator[Triplets]:
    """Yield the entries of mass ⊗ time operator + transport, for each field."""
    nodes, others, masses = _entries(mass)
    for f, (transport, operator) in enumerate(zip(transports, in_time, strict=True)):
        times, other_times, rates = _entries(operator)
        yield Triplets((f, f), nodes, others, np.outer(masses, rates), (times, other_times))
        rows, columns, values = _entries(transport)
        yield Triplets((f, f), rows, columns, values[:, None])


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    """Return rows, columns and values. On small systems SciPy's own conversion costs more than the factorisation."""
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    outer = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    return (outer, matrix.indices, matrix.data) if matrix.format == "csr" else (matrix.indices, outer, matrix.data)


def pointwise_triplets(pointwise: Pointwise) -> Iterator[Triplets]:
    for points, entries in pointwise:
        for key, values in entries.items():
            rows, columns, products = points.products(values)
            yield Triplets(key, rows, columns, -products)


def places(triplets: Sequence[Triplets], index: Array) -> tuple[Array, Array, list[tuple[int, ...]]]:
    """Return the rows and columns of all entries, given each (node, column, time)'s `index`, and each block's shape."""
    rows = [index[:, each.key[0], each.times[0]][each.rows] for each in triplets]
    columns = [index[:, each.key[1], each.times[1]][each.columns] for each in triplets]
    return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None), [each.shape for each in rows]


def indexed(
    triplets: Iterator[Triplets],
    index: Array,
    factors: tuple[Array, Array] | None = None,
    row_index: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Return rows, columns and values, given each (node, column, time)'s `index` and the `factors` of rows and columns.

    What has a negative index is left out.
    """
    parts = []
    row_index = index if row_index is None else row_index
    for (i, j), nodes, others, values, (times, other_times) in triplets:
        rows = row_index[:, i, times][nodes]
        columns = index[:, j, other_times][others]
        if factors:
            values = values * factors[0][:, i, times][nodes] * factors[1][:, j, other_times][others]
        parts.append((rows.ravel(), columns.ravel(), np.broadcast_to(values, rows.shape).ravel()))
    rows, columns, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    used = (rows >= 0) & (columns >= 0)
    return (rows, columns, values) if used.all() else (rows[used], columns[used], values[used])
