"""The linear systems of one collocation step for a batch: (D ⊗ volumes − ∂rates/∂v) x = b, and their transposes.

Vectors are shaped (owned node, species, stage, batch), and D is shaped (stage, stage, batch or 1).
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from fe_harvest.families.spatial.discrete.pointwise import Triplets
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.numerics.parallel import Array
from fe_harvest.solvers.linear.ksp import Direct, from_triplets


class StageSolver(Protocol):
    def solve(self, b: Array, is_transposed: bool = False) -> Array: ...
    def close(self) -> None: ...


def solved_by_elimination(system: Array) -> Array:
    """Solve many small systems at once by Gauss–Jordan elimination in place, each entry being one array.

    The right sides are the columns after the matrix, and the solutions take their place.
    """
    size = len(system)
    for k in range(size):
        scaled = system[k, k + 1 :] / system[k, k]
        system[:, k + 1 :] -= system[:, k, None] * scaled
        system[k, k + 1 :] = scaled
    return system[:, size:]


class DenseStages:
    """For a well-mixed stock."""

    def __init__(self, derivative: Array, entries: Iterable[Triplets], shape: tuple[int, ...]) -> None:
        _, species, stages, batch = shape
        matrix = np.zeros((species, stages, species, stages, batch))
        for s in range(species):
            matrix[s, :, s] = derivative
        diagonal = np.arange(stages)
        for (row, column), _, _, values, _ in entries:
            matrix[row, diagonal, column, diagonal] -= values.reshape(stages, batch)
        size = species * stages
        identity = np.broadcast_to(np.eye(size)[..., None], (size, size, batch))
        self._inverse = solved_by_elimination(np.concatenate([matrix.reshape(identity.shape), identity], axis=1))

    def solve(self, b: Array, is_transposed: bool = False) -> Array:
        inverse = self._inverse.swapaxes(0, 1) if is_transposed else self._inverse
        return np.asarray((inverse * b.reshape(len(inverse), -1)).sum(axis=1).reshape(b.shape))

    def close(self) -> None:
        """It holds nothing that must be freed."""


class SparseStages:
    """In a water: one factorisation, in which each simulation has a block of its own."""

    def __init__(
        self, problem: DiscreteProblem, derivative: Array, entries: Iterable[Triplets], shape: tuple[int, ...]
    ) -> None:
        space = problem.space
        owned, species, stages, batch = shape
        per_node = species * stages * batch
        index = space.halo.global_index[:, None, None, None] * per_node + np.arange(per_node).reshape(shape[1:])
        rows: list[Array] = []
        columns: list[Array] = []
        values: list[Array] = []

        def add(*triplets: Array) -> None:
            for found, each in zip((rows, columns, values), np.broadcast_arrays(*triplets), strict=True):
                found.append(each.ravel())

        own = index[:owned]
        add(own[:, :, :, None], own[:, :, None], space.volumes[:, None, None, None, None] * derivative)
        for s, transport in enumerate(matrix.tocoo() for matrix in problem.transports):
            add(index[transport.row, s], index[transport.col, s], transport.data[:, None, None])
        for (row, column), nodes, others, slopes, _ in entries:
            finite = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
            add(index[nodes, row], index[others, column], -finite.reshape(len(nodes), stages, batch))
        matrix = from_triplets(
            space.comm, owned * per_node, np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
        )
        self._factors = Direct(space.comm, matrix, "stage_", pivot=False)

    def solve(self, b: Array, is_transposed: bool = False) -> Array:
        solve = self._factors.solve_transposed if is_transposed else self._factors.solve
        # PETSc refuses a whole vector in which one simulation has failed.
        return np.where(
            np.isfinite(b), solve(np.nan_to_num(b, posinf=0.0, neginf=0.0).ravel()).reshape(b.shape), np.nan
        )

    def close(self) -> None:
        self._factors.close()
