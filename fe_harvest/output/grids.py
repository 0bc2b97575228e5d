"""Fields as VTK grids. Age is an extra axis in 1D and 2D; in 3D it becomes totals and chosen ages."""

from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.numerics.patch import Numbering, Patch
from fe_harvest.problem.outcome import Fields

_SIMPLEX = {0: 1, 1: 3, 2: 5, 3: 10}
#: The cells between two ages. VTK 9.7 reversed the order of a wedge's nodes, so each wedge is three tetrahedra.
_LAYER = {0: 3, 1: 9, 2: 10}
#: Corners are ordered along this direction. Along an axis, rounding would decide between two that lie level.
_ASCENDING = np.array([np.e / np.pi, 1.0])
_WEDGE = [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]


def over_age(fields: Fields, name: str) -> Array:
    """Return a stock's integral over age, or any other field's mean, shaped (node, frame)."""
    values = fields.values[name]
    ages = fields.ages
    if ages is None or values.shape[1] == 1:
        return values[:, 0]
    weights = np.full(len(ages), ages[2] - ages[1])
    weights[[0, -1]] /= 2
    return np.einsum("nak,a->nk", values, weights if name.startswith("stock_") else weights / weights.sum())


def _to_the_ends(ages: Array) -> Array:
    """Move the first and the last cohort to age 0 and to the greatest age, so that a grid's integrals are ours."""
    return np.concatenate([[0.0], ages[1:-1], [ages[-1] + (ages[-1] - ages[-2]) / 2]])


def with_time_as_space(fields: Fields) -> Fields:
    """Without space, time takes its place, so that a whole path is one age × time grid."""
    if fields.patch.dimension or len(fields.frames) == 1:
        return fields
    steps = np.arange(len(fields.frames) - 1)
    patch = Patch(fields.frames[:, None], np.column_stack([steps, steps + 1]))
    return replace(
        fields, patch=patch, frames=np.zeros(1), values={n: v.transpose(2, 1, 0) for n, v in fields.values.items()}
    )


@dataclass
class Grid:
    fields: Fields
    most_ages: int = 10**6

    def __post_init__(self) -> None:
        patch = self.fields.patch
        ages = self.fields.ages
        self.points = patch.points
        self.cells = patch.cells
        self.cell_type = _SIMPLEX[patch.dimension]
        self.layers = None if ages is None else thinned(len(ages), 5 if patch.dimension == 3 else self.most_ages)
        if ages is not None and self.layers is not None and patch.dimension < 3:
            count = len(self.layers)
            cells = patch.cells
            self.points = np.column_stack(
                [np.repeat(patch.points, count, axis=0), np.tile(_to_the_ends(ages)[self.layers], len(patch.points))]
            )
            if patch.dimension == 2:
                # With corners in the order of their places, neighbours cut their common face alike, on any rank.
                cells = np.take_along_axis(cells, np.argsort(patch.points[cells] @ _ASCENDING), axis=1)
            base = (cells[:, None] * count + np.arange(count - 1)[:, None]).reshape(-1, cells.shape[1])
            self.cells = np.column_stack([base, (base[:, ::-1] if patch.dimension == 1 else base) + 1])
            self.cell_type = _LAYER[patch.dimension]
            if patch.dimension == 2:
                self.cells = self.cells[:, _WEDGE].reshape(-1, 4)
        self.points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        if self.cell_type == _SIMPLEX[3]:
            self.cells = _right_way_out(self.points, self.cells)

    def numbering(self, comm: Comm) -> Numbering:
        """Return the numbers of its points among all ranks'."""
        patch = self.fields.patch
        numbers, owned = patch.numbering or Numbering.without_copies(comm, len(patch.points))
        count = len(self.layers) if self.layers is not None and patch.dimension < 3 else 1
        return Numbering((numbers[:, None] * count + np.arange(count)).ravel(), owned * count)

    def arrays(self, frame: int) -> dict[str, Array]:
        fields = self.fields
        arrays = {}
        for name, values in fields.values.items():
            there = values[:, :, frame]
            if fields.ages is None or self.layers is None:
                arrays[name] = there[:, 0]
            elif fields.patch.dimension < 3:
                arrays[name] = np.broadcast_to(there, (len(there), len(fields.ages)))[:, self.layers].ravel()
            else:
                arrays[name] = over_age(replace(fields, values={name: there[..., None]}), name)[:, 0]
                if there.shape[1] > 1:
                    arrays |= {f"{name}_at_age_{fields.ages[i]:.3g}": there[:, i] for i in self.layers}
        return arrays


def _right_way_out(points: Array, tetrahedra: Array) -> Array:
    a, b, c = (points[tetrahedra[:, corner]] - points[tetrahedra[:, 0]] for corner in (1, 2, 3))
    is_inverted = np.einsum("ij,ij->i", np.cross(a, b), c) < 0
    return np.where(is_inverted[:, None], tetrahedra[:, [1, 0, 2, 3]], tetrahedra)


def thinned(count: int, most: int) -> Array:
    """Return at most `most` evenly spread indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
