"""Each node's own equations along the whole time axis, factorised as one banded matrix by LAPACK.

A cycle ties its first step to its last, far outside the band B. Those few entries are U Vᵀ of low rank, and Woodbury's
identity adds them:  x = y − B⁻¹U (1 + Vᵀ B⁻¹U)⁻¹ Vᵀ y,  where y = B⁻¹ b.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fe_harvest.numerics.parallel import Array


class BandedLines:
    """Inverts mass · (each field's time operator) + `entries`, which couple fields at one (node, time).

    The band holds what ties times that are at most `reach` apart.
    """

    def __init__(
        self, mass: Array, operators: Sequence[Any], entries: Mapping[tuple[int, int], Array], reach: int
    ) -> None:
        # Loaded late, since most runs never come here.
        from scipy.linalg import lapack

        self._substitute = lapack.dgbtrs
        fields = len(operators)
        times = operators[0].shape[0]
        self._width = width = fields * min(reach, times - 1) or fields - 1
        of_unit_mass = np.zeros((times, fields, 3 * width + 1))
        ties = []
        for f, operator in enumerate(each.tocoo() for each in operators):
            below = operator.row - operator.col
            is_near = abs(below) <= reach
            np.add.at(
                of_unit_mass, (operator.col[is_near], f, 2 * width + fields * below[is_near]), operator.data[is_near]
            )
            for pair in _low_rank(operator.row[~is_near], operator.col[~is_near], operator.data[~is_near], times):
                ties.append(np.multiply.outer(pair, np.arange(fields) == f).reshape(2, -1))
        bands = np.multiply.outer(mass, of_unit_mass)
        for (i, j), entry in entries.items():
            bands[:, :, j, 2 * width + i - j] += entry
        self._read = np.array([right for _, right in ties]).T
        self._corrections: Array | None = None
        if len(mass):
            stacked = bands.reshape(-1, 3 * width + 1).T
            self._factors, self._pivots, _ = lapack.dgbtrf(stacked, width, width, overwrite_ab=True)
        if len(mass) and ties:
            responses = np.stack([self._in_band(np.outer(mass, left)) for left, _ in ties], axis=1)
            capacitance = np.eye(len(ties)) + responses @ self._read
            self._corrections = np.linalg.pinv(np.nan_to_num(capacitance), rcond=0) @ responses

    def _in_band(self, b: Array) -> Array:
        """Return B⁻¹ b, which takes the place of `b`. That is shaped (node, time and field)."""
        width = self._width
        x, _ = self._substitute(self._factors, width, width, b.reshape(-1, 1), self._pivots, overwrite_b=True)
        return np.asarray(x.reshape(b.shape))

    def solve(self, b: Array) -> Array:
        """`b` is shaped (node, field, time)."""
        if not len(b):
            return b
        x = self._in_band(np.stack(list(b.swapaxes(0, 1)), axis=-1).reshape(len(b), -1))
        if self._corrections is not None:
            x -= ((x @ self._read)[:, None] @ self._corrections)[:, 0]
        return x.reshape(len(b), -1, b.shape[1]).swapaxes(1, 2)


def _low_rank(rows: Array, columns: Array, values: Array, size: int) -> Iterator[Array]:
    """Yield pairs of vectors whose outer products sum to these entries, which fill few rows or few columns."""
    if len(np.unique(rows)) < len(np.unique(columns)):
        yield from (pair[::-1] for pair in _low_rank(columns, rows, values, size))
        return
    for column in np.unique(columns):
        is_in = columns == column
        yield np.array([np.bincount(rows[is_in], values[is_in], size), np.arange(size) == column])
