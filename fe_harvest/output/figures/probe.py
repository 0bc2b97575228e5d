"""Distributed fields, read at given points."""

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, total
from fe_harvest.numerics.patch import combine
from fe_harvest.problem.outcome import Fields


class Probe:
    """Reads distributed fields at points that all ranks share. Outside the water it gives NaN."""

    def __init__(self, comm: Comm, fields: Fields, points: Array) -> None:
        patch = fields.patch
        self.comm = comm
        self.size = len(points)
        self.rows = np.zeros(0, dtype=int)
        self.nodes = np.zeros((0, 1), dtype=int)
        self.weights = np.zeros((0, 1))
        if len(patch.cells):
            nodes, weights, inside = patch.locate(points)
            self.rows = np.flatnonzero(inside)
            self.nodes = nodes[inside]
            self.weights = weights[inside]
        self.count = total(comm, np.bincount(self.rows, minlength=len(points)))

    def __call__(self, values: Array) -> Array:
        sampled = np.zeros((self.size, *values.shape[1:]))
        sampled[self.rows] = combine(values, self.nodes, self.weights)
        count = np.where(self.count > 0, self.count, np.nan).reshape(-1, *[1] * (values.ndim - 1))
        return np.asarray(total(self.comm, sampled) / count)
