"""Closures in time: what ties the ends of an optimality system.

A closure gives the times at which the unknowns are held, the weight of each in the objective, and two banded
operators: `forward` v ≈ ∂v/∂t for the stocks, and `adjoint` λ ≈ discount·λ − ∂λ/∂t for the costates. With the
weights W, adjoint = W⁻¹ forwardᵀ W wherever the problem is an optimisation, so the costates are exact multipliers.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import LONG_RUN
from fe_harvest.problem.time_grid import TimeGrid

type Operator = sparse.csr_array

#: Formulas see each time this share of the time span early, so that a step that ends at a jump stays on its own side.
_EARLY = 1e-11


@dataclass(frozen=True, eq=False)
class Closure:
    times: Array
    weights: Array
    forward: Operator
    adjoint: Operator
    grid: TimeGrid | None = None
    #: What the initial stock adds to `forward`, and the costate at the horizon to `adjoint`, at each time.
    from_start: Array | None = None
    from_end: Array | None = None
    period: float | None = None
    #: Whether the objective ends at the last time, with a terminal value.
    is_finite: bool = False
    #: How many of the last times stand for all the time to come.
    tail: int = 0
    #: Whether its times lie in the long run, when every trend has ended.
    is_long_run: bool = False

    @property
    def discount(self) -> float:
        return self.grid.discount if self.grid else 0.0

    @functools.cached_property
    def steps(self) -> list[slice]:
        stages = self.grid.stages if self.grid else 1
        return [slice(first, min(first + stages, len(self.times))) for first in range(0, len(self.times), stages)]

    @property
    def is_one_step(self) -> bool:
        return self.from_start is not None and len(self.steps) == 1

    @functools.cached_property
    def _early(self) -> Array:
        return np.maximum(self.times - _EARLY * max(self.times[-1], self.period or 0), 0)

    @functools.cached_property
    def years(self) -> Array:
        """The number of the period that each time lies in."""
        return (self._early // self.period).astype(int) if self.period else np.zeros(len(self.times), dtype=int)

    @functools.cached_property
    def clock(self) -> Array:
        """The time as formulas see it: it starts again with each period."""
        return self._early - self.years * (self.period or 0.0)

    @functools.cached_property
    def elapsed(self) -> Array:
        """The time since the start, as formulas see it."""
        return np.full(len(self.times), LONG_RUN) if self.is_long_run else self._early

    @functools.cached_property
    def accrual(self) -> Array:
        """What undoes the discount since the period began."""
        return np.exp(self.discount * self.clock)

    @functools.cached_property
    def final(self) -> Array:
        """The density that, weighted, picks out the discounted last time."""
        spike = np.zeros(len(self.times))
        if self.is_finite:
            spike[-1] = np.exp(-self.discount * self.times[-1]) / self.weights[-1]
        return spike

    @functools.cached_property
    def mean(self) -> Array:
        """The weights of a plain mean over a cycle."""
        plain = self.weights * np.exp(self.discount * self.times)
        return np.asarray(plain / plain.sum())

    @functools.cached_property
    def paces(self) -> Array:
        """The sum of the sizes of each time's entries in `forward`."""
        forward = self.forward
        count = len(self.times)
        return np.bincount(np.repeat(np.arange(count), np.diff(forward.indptr)), abs(forward.data), count)

    def averaging(self, groups: Array) -> Operator:
        """Return the weighted mean over each group of times, a row each."""
        shares = self.weights / np.bincount(groups, self.weights)[groups]
        return sparse.csr_array((shares, (groups, np.arange(len(groups)))))

    def shifted(self, rate: float) -> "Closure":
        """Return the closure with `rate` added to both operators."""
        shift = rate * sparse.eye_array(len(self.times), format="csr")
        return replace(self, forward=self.forward + shift, adjoint=self.adjoint + shift)


def _adjoint(forward: Operator, weights: Array) -> Operator:
    entries = forward.tocoo()
    values = entries.data * weights[entries.row] / weights[entries.col]
    return sparse.csr_array((values, (entries.col, entries.row)), shape=forward.shape)


def steady(discount: float) -> Closure:
    """Return the rest point of the optimal dynamics. With a discount it is not the maximum of anything."""
    interest = sparse.csr_array([[float(discount)]])
    return Closure(np.zeros(1), np.ones(1), sparse.csr_array([[0.0]]), interest, is_long_run=True)


def at_rest(time: float) -> Closure:
    """Return the closure of stocks that do not change, under the formulas of one time of a path."""
    return replace(steady(0.0), times=np.array([time]), is_long_run=False)


def instants(times: Array, period: float | None = None, is_long_run: bool = False) -> Closure:
    """Return a closure of times at which formulas are only evaluated."""
    nothing = sparse.csr_array((len(times),) * 2)
    return Closure(times, np.ones(len(times)), nothing, nothing, period=period, is_long_run=is_long_run)


def implicit_step(length: float, now: Closure) -> Closure:
    """Return one step of Euler's implicit method, with formulas held at the one time of `now`."""
    pace = _dense_operator(np.array([[1 / length]]))
    return Closure(now.times, np.ones(1), pace, pace, from_start=np.array([-1 / length]), is_long_run=now.is_long_run)


def collocation_step(grid: TimeGrid, period: float | None = None) -> Closure:
    """Return the one step of `grid`, for the stocks alone."""
    (block,) = grid.step_derivatives
    forward = _dense_operator(block[:, 1:])
    return Closure(grid.times, grid.weights, forward, forward, grid, block[:, 0], period=period)


def _dense_operator(values: Array) -> Operator:
    size = len(values)
    return sparse.csr_array((values.ravel(), np.tile(np.arange(size), size), np.arange(size + 1) * size), values.shape)


def approaching(grid: TimeGrid, period: float | None = None) -> Closure:
    """Return the closure from a given stock, to a given costate at the horizon: that of a target."""
    forward = grid.derivative[:, 1:]
    from_end = np.zeros(len(grid.times))
    from_end[-1] = -np.exp(-grid.discount * grid.edges[-1]) / grid.weights[-1]
    from_start = grid.derivative[:, :1].toarray()[:, 0]
    adjoint = _adjoint(forward, grid.weights)
    return Closure(grid.times, grid.weights, forward, adjoint, grid, from_start, from_end, period)


def finite(grid: TimeGrid, period: float | None = None) -> Closure:
    """Return the closure from a given stock to a horizon, where the costate is the derivative of the terminal value."""
    return replace(approaching(grid, period), from_end=None, is_finite=True)


def periodic(grid: TimeGrid) -> Closure:
    """Return the cycle that optimal paths settle into: stocks and costates repeat after the grid's one period."""
    path = approaching(grid)
    period = float(grid.edges[-1])
    wrap = _column(np.asarray(path.from_start), len(grid.times) - 1)
    adjoint = _adjoint(path.forward + np.exp(-grid.discount * period) * wrap, grid.weights)
    return Closure(grid.times, grid.weights, path.forward + wrap, adjoint, grid, period=period, is_long_run=True)


def endless(grid: TimeGrid, period: float | None = None) -> Closure:
    """Return the closure from a given stock for ever. A tail holds the discounted mean of all that comes later.

    Without a period the tail is one more time, at which ∂v/∂t = discount · (v − v at the horizon). With one it is the
    grid's last period, which starts from (1 − β) · the stock that arrives + β · the stock that it ends with, for the
    discount factor β of a period. Both are exact for linear dynamics, so the value errs to second order only.
    """
    path = approaching(grid, period)
    rho = grid.discount
    count = len(grid.times)
    if period is None:
        last = sparse.csr_array(([-rho, rho], ([0, 0], [count - 1, count])))
        forward = sparse.vstack([sparse.hstack([path.forward, sparse.csr_array((count, 1))]), last], format="csr")
        times = np.append(grid.times, grid.edges[-1])
        from_start = np.append(np.asarray(path.from_start), 0.0)
        weights = np.append(grid.weights, np.exp(-rho * grid.edges[-1]) / rho)
        return Closure(times, weights, forward, _adjoint(forward, weights), grid, from_start, tail=1)
    first = int(np.searchsorted(path.years, path.years[-1]))
    repeats = -np.expm1(-rho * period)
    arriving = path.forward[:, [first - 1]].toarray()[:, 0] * (np.arange(count) >= first)
    forward = path.forward + (1 - repeats) * (_column(arriving, count - 1) - _column(arriving, first - 1))
    weights = grid.weights / np.where(np.arange(count) >= first, repeats, 1.0)
    adjoint = _adjoint(forward, weights)
    return replace(path, weights=weights, forward=forward, adjoint=adjoint, from_end=None, tail=count - first)


def _column(values: Array, index: int) -> Operator:
    rows = np.flatnonzero(values)
    return sparse.csr_array((values[rows], (rows, np.full(len(rows), index))), shape=(len(values),) * 2)
