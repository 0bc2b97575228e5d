"""The exponential of a distributed sparse matrix, applied to many columns at once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.numerics.parallel import Array, Halo, largest
from fe_harvest.solvers.linear.ksp import assemble


@dataclass(frozen=True)
class SeriesSettings:
    """How the series for the exponential of a matrix are chosen and ended."""

    #: A Chebyshev series ends where its weights fall below this.
    least_chebyshev_weight: float = 1e-11
    #: Poisson weights fall more slowly, so more of them are left out.
    least_poisson_weight: float = 1e-14
    #: With complex eigenvalues it is used only if no term is larger than this, since rounding errors grow with them.
    largest_term: float = 100.0
    #: On one rank with no more rows than this, one dense product is faster than the series.
    dense_rows: int = 400
    #: The resolvent is that of this share of the time.
    resolvent_share: float = 0.06
    #: With it a series of this degree errs least, by 3e-12.
    resolvent_degree: int = 27


_SETTINGS = SeriesSettings()
#: Keeps the bound on the spectrum of a zero matrix from being zero.
_LEAST_BOUND = 1e-100


def owned_rows(halo: Halo, local: Any) -> Any:
    """Return this rank's rows, with global columns, of the sum of all ranks' matrices over their local nodes."""
    if halo.comm.size == 1:
        return sparse.csr_array(local)
    matrix = assemble(halo, local, 1)
    try:
        starts, columns, entries = matrix.getValuesCSR()
        return sparse.csr_array((entries, columns, starts), shape=(halo.owned, matrix.getSize()[1]))
    finally:
        matrix.destroy()


@dataclass(frozen=True)
class RowMatrix:
    """A square matrix of which each rank holds its own rows. The columns are the owned and ghost nodes of `halo`."""

    rows: Any
    halo: Halo

    @classmethod
    def of(cls, nodes: Halo, rows: Any) -> "RowMatrix":
        """Make it from `owned_rows`, which may reach nodes beyond the ghosts of `nodes`."""
        comm = nodes.comm
        entries = rows.tocoo()
        starts = np.cumsum([0, *comm.allgather(nodes.owned)])
        is_own = (starts[comm.rank] <= entries.col) & (entries.col < starts[comm.rank + 1])
        ghosts = np.unique(entries.col[~is_own])
        halo = Halo(comm, nodes.owned, ghosts, np.searchsorted(starts, ghosts, side="right") - 1)
        columns = np.where(is_own, entries.col - starts[comm.rank], halo.owned + np.searchsorted(ghosts, entries.col))
        return cls(sparse.csr_array((entries.data, (entries.row, columns)), shape=(halo.owned, halo.size)), halo)

    def __matmul__(self, values: Array) -> Array:
        return self.rows @ self.halo.fill(values)

    def scaled(self, left: Array, right: Array) -> "RowMatrix":
        """Return diag(left) · A · diag(right)."""
        return replace(self, rows=sparse.diags_array(left) @ self.rows @ sparse.diags_array(self.halo.fill(right)))

    def identity_less(self, factor: float, times: float = 1.0) -> "RowMatrix":
        """Return times · (I − factor · A)."""
        return replace(self, rows=(times * (sparse.eye_array(*self.rows.shape) - factor * self.rows)).tocsr())


class Exponential:
    """exp(−t A), for a matrix A whose eigenvalues lie in the right half plane, within ‖A‖∞ =: r of zero.

    If they are real it is the Chebyshev series  exp(−z) (I₀(z) + 2 Σ Iₖ(z) Tₖ(I − 2 A / r)),  z = t r / 2, with about
    7 √z terms. That also serves where they are nearly real, as when diffusion outweighs a flow. Where its terms would
    grow large, it is the uniformised series  Σ Poisson(k; q t) (I − A / q)ᵏ,  with q at least the largest diagonal
    entry and about q t + 8 √(q t) terms. For an M-matrix each of those terms is non-negative.

    On one rank a long Chebyshev series gives way to one in the resolvent R = (I + γ t A)⁻¹, whose spectrum lies in
    (0, 1] on any mesh: exp(−t A) = exp((I − R⁻¹) / γ) takes the same number of solves however large r is.
    """

    def __init__(
        self, matrix: RowMatrix, has_real_spectrum: bool, solve_cost: float = np.inf, is_reused: bool = True
    ) -> None:
        """`solve_cost` is how many products with the matrix a solve with its factors is worth.

        Only an exponential that `is_reused` in many steps is worth its factors, or its dense matrix.
        """
        # SciPy's parts are loaded late, since a model without transport needs none of them.
        from scipy.sparse.linalg import splu

        comm = matrix.halo.comm
        self._most_products = solve_cost * _SETTINGS.resolvent_degree if comm.size == 1 and is_reused else np.inf
        self._factors = functools.cache(
            lambda time: splu(
                matrix.identity_less(-_SETTINGS.resolvent_share * time).rows.tocsc(), permc_spec="MMD_AT_PLUS_A"
            )
        )
        self._has_real_spectrum = has_real_spectrum
        self._bound = max(largest(comm, abs(matrix.rows).sum(axis=1)), _LEAST_BOUND)
        self._rate = max(largest(comm, matrix.rows.diagonal()), self._bound / 2)
        self._doubled = matrix.identity_less(2 / self._bound, times=2.0)
        self._jump = matrix.identity_less(1 / self._rate)
        self._is_small = is_reused and comm.size == 1 and matrix.halo.owned <= _SETTINGS.dense_rows
        self._dense: dict[float, Array] = {}
        self._tamed_weights = functools.cache(self._weights_if_tame)

    def __call__(self, values: Array, time: float) -> Array:
        """`values` is shaped (owned row, column)."""
        if not self._is_small:
            return self._series(values, time)
        if time not in self._dense:
            # Squaring keeps the signs, and spares a long series.
            squarings = 0 if self._has_real_spectrum else int(np.log2(max(self._rate * time, 1.0)))
            short = self._series(np.eye(len(values)), time / 2**squarings)
            self._dense[time] = np.linalg.matrix_power(short, 2**squarings)
        return self._dense[time] @ values

    def integral(self, values: Array, time: float) -> Array:
        """Return ∫ exp(−s A) ds from 0 to `time`, times `values`: what a constant source adds."""
        more_jumps = np.cumsum(self._poisson_weights(time)[:0:-1])[::-1]
        return self._power_series(values, more_jumps / self._rate)

    def _series(self, values: Array, time: float) -> Array:
        if self._has_real_spectrum:
            return self._chebyshev_series(values, time)
        if not self._is_small and (weights := self._tamed_weights(time)) is not None:
            return _chebyshev_sum(self._doubled.__matmul__, np.ascontiguousarray(values), weights)
        return self._power_series(values, self._poisson_weights(time))

    def _weights_if_tame(self, time: float) -> Array | None:
        """Return the Chebyshev weights, if on a rough vector that series stays small and is the shorter one."""
        from scipy.special import ive

        halo = self._doubled.halo
        weights = 2 * ive(np.arange(len(self._poisson_weights(time))), time * self._bound / 2)
        weights[0] /= 2
        before = np.random.default_rng(halo.comm.rank).random((halo.owned, 1))
        term = self._doubled @ before / 2
        for count, weight in enumerate(weights[1:], 2):
            size = weight * max(largest(halo.comm, abs(term)), 1.0)
            if not _SETTINGS.least_chebyshev_weight < size < _SETTINGS.largest_term:
                return weights[:count] if size < 1 else None
            before, term = term, self._doubled @ term - before
        return None

    def _poisson_weights(self, time: float) -> Array:
        from scipy.special import gammaln

        mean = self._rate * time
        jumps = np.arange(int(mean + 10 * np.sqrt(mean)) + 20)
        weights = np.exp(jumps * np.log(mean) - mean - gammaln(jumps + 1))
        weights = weights[: max(2, np.flatnonzero(weights > _SETTINGS.least_poisson_weight)[-1] + 1)]
        return weights / weights.sum()

    def _power_series(self, values: Array, weights: Array) -> Array:
        term = np.ascontiguousarray(values)
        result = weights[0] * term
        for weight in weights[1:]:
            term = self._jump @ term
            result += weight * term
        return result

    def _chebyshev_series(self, values: Array, time: float) -> Array:
        from scipy.special import ive

        z = time * self._bound / 2
        weights = ive(np.arange(int(8 * np.sqrt(z)) + 12), z)
        weights = weights[: max(2, np.count_nonzero(weights > _SETTINGS.least_chebyshev_weight))]
        weights[1:] *= 2
        if len(weights) <= self._most_products:
            return _chebyshev_sum(self._doubled.__matmul__, np.ascontiguousarray(values), weights)
        factors = self._factors(time)
        return _chebyshev_sum(lambda v: 4 * factors.solve(v) - 2 * v, np.asfortranarray(values), _resolvent_weights())


@functools.cache
def _resolvent_weights() -> Array:
    """Return the Chebyshev coefficients of exp((1 − 1/x) / γ) on 0 < x ≤ 1."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda x: np.exp((1 - 1 / x) / _SETTINGS.resolvent_share), 2 * _SETTINGS.resolvent_degree, domain=[0, 1]
    )
    return series.coef[: _SETTINGS.resolvent_degree + 1]


def _chebyshev_sum(doubled: Callable[[Array], Array], values: Array, weights: Array) -> Array:
    """Return Σ weightₖ Tₖ(X) · values, where `doubled` applies 2 X."""
    # So that a constant stays exactly what it is.
    weights = weights / weights.sum()
    before = values
    term = doubled(values) / 2
    result = weights[0] * before + weights[1] * term
    for weight in weights[2:]:
        after = doubled(term)
        after -= before
        before = term
        term = after
        result += weight * term
    return result
