"""Distributed fields, read at given points."""

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, total
from fe_harvest.numerics.patch import combine
from fe_harvest.problem.outcome import Fields

#: A point lies on the side of a cell if its weight for the opposite corner is below this.
_ON_A_SIDE = 1e-4


class Probe:
    """Reads distributed fields at points that all ranks share. Outside the water it gives NaN.

    Fields that are confined to a zone must be the `shown` ones.
    """

    def __init__(self, comm: Comm, fields: Fields, points: Array) -> None:
        patch = fields.patch
        self.comm = comm
        self.fields = fields
        self.points = points
        self.rows = np.zeros(0, dtype=int)
        self.nodes = np.zeros((0, 1), dtype=int)
        self.weights = np.zeros((0, 1))
        if len(patch.cells):
            nodes, weights, inside = patch.locate(points)
            self.rows = np.flatnonzero(inside)
            self.nodes = nodes[inside]
            self.weights = weights[inside]
        self.count = total(comm, np.bincount(self.rows, minlength=len(points)))

    def field(self, name: str) -> Array:
        """Return a field. One that lives on a boundary is 0 off it."""
        fields = self.fields
        cut = fields.subdivision
        if cut is None or (on := cut.boundaries.get(fields.parts.get(name, ""))) is None:
            return self(fields.values[name])
        counts = self.weights > _ON_A_SIDE
        is_on = (on[self.nodes] | ~counts).all(axis=1) & ~counts.all(axis=1)
        return self(fields.values[name], is_on)

    def __call__(self, values: Array, is_kept: Array | None = None) -> Array:
        sampled = np.zeros((len(self.points), *values.shape[1:]))
        sampled[self.rows] = combine(values, self.nodes, self.weights * (1 if is_kept is None else is_kept[:, None]))
        count = np.where(self.count > 0, self.count, np.nan).reshape(-1, *[1] * (values.ndim - 1))
        return np.asarray(total(self.comm, sampled) / count)
