"""Radau collocation in time, under the weight exp(−discount·t).

With nodes and weights of that weighted rule the scheme is L-stable and of order 2·stages − 1,
and its exact discrete adjoint keeps a steady costate steady, however long the steps are.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from fe_harvest.numerics.parallel import Array

STAGES = 3
_POINTS, _WEIGHTS = legendre.leggauss(48)


def _radau(decay: float, stages: int) -> tuple[Array, Array]:
    """Nodes in (0, 1], the last at 1, and weights for the integral of f(s)·exp(−decay·s)."""
    s = (_POINTS + 1) / 2
    weight = _WEIGHTS / 2 * np.exp(-decay * s)
    # The inner nodes are the Gauss nodes of the weight times (1 − s).
    basis, _ = np.linalg.qr(np.vander(s, stages - 1, True) * np.sqrt(weight * (1 - s))[:, None])
    nodes = np.append(np.linalg.eigvalsh(basis.T @ (s[:, None] * basis)), 1.0)
    return nodes, weight @ lagrange(nodes, s)


def lagrange(nodes: Array, at: Array) -> Array:
    """The Lagrange polynomials of `nodes` (columns) at the points `at` (rows)."""
    size = len(nodes)
    return np.vander(at, size, True) @ np.linalg.inv(np.vander(nodes, size, True))


def one_shift(block: Array, shift: float) -> tuple[Array, Array]:
    """S⁻¹ and S for which S · shift (I − subdiagonal) · S⁻¹ is near a step's derivative `block`.

    A step then takes solves with one matrix only. The two differ on the highest divided difference alone,
    by the term of rank one that moves all eigenvalues to `shift` (Ackermann's formula).
    """
    size = len(block)
    if size == 1:
        return np.ones((1, 1)), np.ones((1, 1))
    power, unit = np.linalg.matrix_power, np.eye(size)
    nodes = np.linalg.solve(block, np.ones(size)) * shift
    gap = unit - block / shift
    roughness = np.linalg.inv(np.vander(nodes))[0]
    observed = np.array([roughness @ power(gap, k) for k in range(size)])
    nilpotent = gap - np.outer(power(gap, size) @ np.linalg.inv(observed)[:, -1], roughness)
    first = np.linalg.svd(power(nilpotent, size - 1))[2][0]
    chain = np.column_stack([power(nilpotent, k) @ first for k in range(size)])
    return np.linalg.inv(chain), chain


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
        """The same steps, and two more that double the horizon."""
        edges = np.append(self.edges, self.edges[-1] * np.array([1.4, 2.0]))
        return TimeGrid(edges, self.discount, self.stages)

    @functools.cached_property
    def _rules(self) -> Array:
        return np.array([_radau(self.discount * h, self.stages) for h in np.diff(self.edges)])

    @functools.cached_property
    def times(self) -> Array:
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * self._rules[:, 0]).ravel()

    @functools.cached_property
    def weights(self) -> Array:
        """Integrates f(t)·exp(−discount·t) from its values at `times`."""
        size = np.diff(self.edges) * np.exp(-self.discount * self.edges[:-1])
        return (size[:, None] * self._rules[:, 1]).ravel()

    @functools.cached_property
    def derivative(self) -> Array:
        """Maps the starting value and the values at `times` to the slopes at `times`."""
        s = self.stages
        matrix = np.zeros((len(self.times), len(self.times) + 1))
        for step, length in enumerate(np.diff(self.edges)):
            nodes = np.append(0.0, self._rules[step, 0])
            slopes = np.vander(nodes[1:], s, True) * np.arange(1, s + 1)
            block = slopes @ np.linalg.inv(np.vander(nodes, s + 1, True))[1:]
            matrix[step * s : step * s + s, step * s : step * s + s + 1] = block / length
        return matrix

    @functools.cached_property
    def adjoint(self) -> Array:
        """Maps a costate at `times`, then its final value, to discount·λ − λ′."""
        inner = self.derivative[:, 1:].T * self.weights / self.weights[:, None]
        final = np.zeros(len(self.times))
        final[-1] = -np.exp(-self.discount * self.edges[-1]) / self.weights[-1]
        return np.column_stack([inner, final])

    def interpolation(self, at: Array) -> Array:
        """Maps values at `times` to values at `at`, held constant beyond the horizon."""
        s = self.stages
        at = np.clip(at, self.edges[0], self.edges[-1])
        step_of = np.clip(np.searchsorted(self.edges, at) - 1, 0, len(self.edges) - 2)
        matrix = np.zeros((len(at), len(self.times)))
        for step in np.unique(step_of):
            start, end = self.edges[step : step + 2]
            rows = step_of == step
            local = (at[rows] - start) / (end - start)
            matrix[rows, step * s : step * s + s] = lagrange(self._rules[step, 0], local)
        return matrix

    def jumps(self, start: Array, values: Array) -> Array:
        """How far each step's values, traced back, miss its start: a measure of local error."""
        s = self.stages
        back = np.array([lagrange(nodes, np.zeros(1))[0] for nodes in self._rules[:, 0]])
        steps = values.reshape(*values.shape[:-1], len(back), s)
        before = np.concatenate([start[..., None], steps[..., :-1, -1]], axis=-1)
        return (steps * back).sum(-1) - before
