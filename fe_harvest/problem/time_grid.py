"""Radau collocation in time, under the weight exp(−discount·t).

With nodes and weights of that weighted rule the scheme is L-stable and of order 2·stages − 1,
and its exact discrete adjoint keeps a steady costate steady, however long the steps are.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from fe_harvest.numerics.parallel import Array

STAGES = 3
#: Up to this many times a dense product is the faster.
_DENSE_TIMES = 150
#: A time this near an edge, relative to the horizon, belongs to the step that ends there.
_EDGE_SLACK = 1e-14
#: A time this near a whole number of periods is that number.
_WHOLE = 1e-9
_POINTS, _WEIGHTS = legendre.leggauss(48)


@functools.lru_cache(maxsize=4096)
def _radau(decay: float, stages: int) -> tuple[Array, Array]:
    """Return the nodes in (0, 1], the last at 1, and weights for the integral of f(s)·exp(−decay·s)."""
    s = (_POINTS + 1) / 2
    weight = _WEIGHTS / 2 * np.exp(-decay * s)
    # The inner nodes are the Gauss nodes of the weight times (1 − s).
    basis, _ = np.linalg.qr(np.vander(s, stages - 1, True) * np.sqrt(weight * (1 - s))[:, None])
    nodes = np.append(np.linalg.eigvalsh(basis.T @ (s[:, None] * basis)), 1.0)
    return nodes, weight @ lagrange(nodes, s)


def lagrange(nodes: Array, at: Array) -> Array:
    """Return the Lagrange polynomials of `nodes` (columns) at the points `at` (rows)."""
    size = len(nodes)
    return np.vander(at, size, True) @ np.linalg.inv(np.vander(nodes, size, True))


def one_shift(block: Array, shift: float) -> tuple[Array, Array]:
    """Return S⁻¹ and S for which S · shift (I − subdiagonal) · S⁻¹ is near a step's derivative `block`.

    A step then takes solves with one matrix only. Let G = I − block / shift, and let the row r take the highest
    divided difference of the stages. Ackermann's formula gives the column k = Gˢ O⁻¹ eₛ, where O has the rows r Gⁱ,
    for which N = G − k r is nilpotent. So shift (I − N) has the one eigenvalue `shift`, and agrees with `block` on all
    polynomials of degree below s − 1. The columns of S are a Jordan chain f, N f, N² f, … of N.
    """
    size = len(block)
    if size == 1:
        return np.ones((1, 1)), np.ones((1, 1))
    power = np.linalg.matrix_power
    unit = np.eye(size)
    nodes = np.linalg.solve(block, np.ones(size)) * shift
    gap = unit - block / shift
    roughness = np.linalg.inv(np.vander(nodes))[0]
    observed = np.array([roughness @ power(gap, k) for k in range(size)])
    nilpotent = gap - np.outer(power(gap, size) @ np.linalg.inv(observed)[:, -1], roughness)
    first = np.linalg.svd(power(nilpotent, size - 1))[2][0]
    chain = np.column_stack([power(nilpotent, k) @ first for k in range(size)])
    return np.linalg.inv(chain), chain


def fastest(matrix: Any) -> Any:
    """Return a sparse matrix in the form in which it is applied fastest."""
    return matrix.toarray() if sparse.issparse(matrix) and matrix.shape[1] <= _DENSE_TIMES else matrix


def along_time(matrix: Any, values: Array) -> Array:
    """Return a matrix applied to the last axis of `values`."""
    flat = values.reshape(-1, values.shape[-1])
    matrix = fastest(matrix)
    product = flat @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ flat.T).T
    return np.asarray(product).reshape(*values.shape[:-1], matrix.shape[0])


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Steps between `edges`. A path is held at `times`, which leave out the first edge."""

    edges: Array
    discount: float
    stages: int = STAGES

    @classmethod
    def graded(cls, first: float, horizon: float, discount: float, growth: float) -> "TimeGrid":
        count = max(3, int(np.ceil(np.log(horizon / first) / np.log(growth))) + 1)
        return cls(np.append(0.0, np.geomspace(first, horizon, count)), discount)

    def split(self, steps: Array | slice = slice(None)) -> "TimeGrid":
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return TimeGrid(np.union1d(self.edges, middles[steps]), self.discount, self.stages)

    def extended(self) -> "TimeGrid":
        """Return the same steps, and two more that double the horizon."""
        edges = np.append(self.edges, self.edges[-1] * np.array([1.4, 2.0]))
        return TimeGrid(edges, self.discount, self.stages)

    @functools.cached_property
    def _lengths(self) -> Array:
        return np.diff(self.edges)

    @functools.cached_property
    def _rules(self) -> Array:
        return np.array([_radau(self.discount * h, self.stages) for h in self._lengths])

    @functools.cached_property
    def times(self) -> Array:
        return (self.edges[:-1, None] + self._lengths[:, None] * self._rules[:, 0]).ravel()

    @functools.cached_property
    def weights(self) -> Array:
        """The weights that integrate f(t)·exp(−discount·t) from its values at `times`."""
        size = self._lengths * np.exp(-self.discount * self.edges[:-1])
        return (size[:, None] * self._rules[:, 1]).ravel()

    @property
    def step_derivatives(self) -> Array:
        """The block of each step, which maps the value before it and its stages to their rates of change."""
        s = self.stages
        nodes = np.column_stack([0 * self._lengths, self._rules[:, 0]])[..., None]
        blocks = nodes[:, 1:] ** np.arange(s) * np.arange(1, s + 1) @ np.linalg.inv(nodes ** np.arange(s + 1))[:, 1:]
        return np.asarray(blocks / self._lengths[:, None, None])

    @functools.cached_property
    def derivative(self) -> sparse.csr_array:
        """The matrix that maps the starting value and the values at `times` to the rates of change at `times`."""
        s = self.stages
        rows = np.repeat(np.arange(len(self.times)), s + 1)
        columns = np.tile(np.arange(s + 1), len(self.times))
        entries = (self.step_derivatives.ravel(), (rows, rows // s * s + columns))
        return sparse.csr_array(entries, shape=(len(self.times), len(self.times) + 1))

    def interpolation(self, at: Array, bounded: bool = False) -> sparse.csr_array:
        """Return the matrix that maps values at `times` to values at `at`, held constant beyond the horizon.

        It follows each step's polynomial, or if `bounded` the broken line, which cannot overshoot at a switch.
        """
        s = self.stages
        at = np.clip(at, self.edges[0], self.edges[-1])
        step_of = np.clip(np.searchsorted(self.edges, at - _EDGE_SLACK * self.edges[-1]) - 1, 0, len(self.edges) - 2)
        local = (at - self.edges[step_of]) / self._lengths[step_of]
        nodes = self._rules[step_of, 0]
        if bounded:
            ramps = np.clip((local[:, None] - nodes[:, :-1]) / np.diff(nodes), 0, 1)
            weights = -np.diff(np.pad(ramps, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0))))
        else:
            weights = (local[:, None, None] ** np.arange(s) @ np.linalg.inv(nodes[..., None] ** np.arange(s)))[:, 0]
        entries = (weights.ravel(), (step_of[:, None] * s + np.arange(s)).ravel(), np.arange(len(at) + 1) * s)
        return sparse.csr_array(entries, shape=(len(at), len(self.times)))

    def folded(self, times: Array, period: float | None) -> Array:
        """Return the times beyond the horizon, moved back into the last period."""
        if not period:
            return times
        return np.asarray(times - period * np.ceil(np.maximum(times - self.edges[-1], 0) / period - _WHOLE))

    @functools.cached_property
    def _traced_back(self) -> Array:
        """The weights that take each step's values to its start."""
        return np.linalg.inv(self._rules[:, 0, :, None] ** np.arange(self.stages))[:, 0]

    def jumps(self, start: Array, values: Array) -> Array:
        """Return how far each step's values, traced back, miss its start: a measure of local error."""
        s = self.stages
        back = self._traced_back
        steps = values.reshape(*values.shape[:-1], len(back), s)
        before = np.concatenate([start[..., None], steps[..., :-1, -1]], axis=-1)
        return (steps * back).sum(-1) - before
