"""Each node's own equations along the whole time axis, factorised as one banded matrix by LAPACK."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.numerics.parallel import Array


class BandedLines:
    """Inverts mass · (each field's time operator) + `entries`, which couple fields at one (node, time)."""

    def __init__(self, mass: Array, operators: Sequence[Any], entries: Mapping[tuple[int, int], Array]) -> None:
        # Loaded late, since most runs never come here.
        from scipy.linalg import lapack

        self._substitute = lapack.dgbtrs
        fields = len(operators)
        times = operators[0].shape[0]
        place = _time_order(operators) * fields + np.arange(fields)[:, None]
        self._order = np.argsort(place.ravel())
        self._place = place.ravel()
        pieces = [(place[i], place[j], entry) for (i, j), entry in entries.items()]
        for f, operator in enumerate(each.tocoo() for each in operators):
            pieces.append((place[f, operator.row], place[f, operator.col], np.outer(mass, operator.data)))
        self._width = width = max(int(np.max(abs(rows - columns), initial=0)) for rows, columns, _ in pieces)
        bands = np.zeros((len(mass), fields * times, 3 * width + 1))
        for rows, columns, values in pieces:
            bands[:, columns, 2 * width + rows - columns] += values
        if len(mass):
            stacked = bands.reshape(-1, 3 * width + 1).T
            self._factors, self._pivots, _ = lapack.dgbtrf(stacked, width, width, overwrite_ab=True)

    def solve(self, b: Array) -> Array:
        """`b` is shaped (node, field, time)."""
        if not len(b):
            return b
        ordered = b.reshape(len(b), -1).take(self._order, axis=1).reshape(-1, 1)
        x, _ = self._substitute(self._factors, self._width, self._width, ordered, self._pivots, overwrite_b=True)
        return np.asarray(x.reshape(len(b), -1).take(self._place, axis=1).reshape(b.shape))


def _time_order(operators: Sequence[Any]) -> Array:
    """Return each time's place in the band. It is its own, unless tied ends make another order narrower."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = sparse.csr_array(abs(operators[0]) + abs(operators[0].T))
    rows, columns = pattern.nonzero()
    orders = (np.arange(pattern.shape[0]), np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True)))
    return min(orders, key=lambda order: int(np.max(abs(order[rows] - order[columns]), initial=0)))
