"""Algebraic coarse levels of a mesh, from PETSc's smoothed aggregation, for products with many columns at once."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_harvest.numerics.parallel import Array, Halo
from fe_harvest.solvers.linear.ksp import assemble, default_options

#: Coarsening ends at about this many nodes, where all times can be factorised together.
_COARSEST_NODES = 30
#: Nodes are joined only along couplings above this share of the diagonal. The thin triangles that fit a zone's edge
#: couple some nodes far more than others, and joining all alike would double the iterations with each level. In three
#: dimensions even regular cells have couplings as weak as this.
_STRONG_IN_A_PLANE = 0.08


@dataclass(frozen=True, eq=False)
class RowMatrix:
    """This rank's rows of a matrix, with columns for the owned and ghost nodes of `halo`."""

    local: Any
    halo: Halo

    def __call__(self, values: Array) -> Array:
        filled = self.halo.fill(values)
        flat = filled.reshape(len(filled), int(np.prod(values.shape[1:])))
        return np.asarray(self.local @ flat).reshape(self.local.shape[0], *values.shape[1:])

    def transposed(self, values: Array) -> Array:
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return self.halo.sum(np.asarray(self.local.T @ flat).reshape(self.halo.size, *values.shape[1:]))

    def row_sizes(self) -> Array:
        return np.asarray(abs(self.local).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Level:
    matrices: list[RowMatrix]
    #: From the next coarser level. Its weights are positive and sum to one.
    prolongation: RowMatrix | None

    @property
    def halo(self) -> Halo:
        return self.matrices[0].halo


def coarsened(halo: Halo, laplacian: Any, matrices: Sequence[Any], dimension: int) -> list[Level]:
    """Return the levels of Galerkin products of `matrices`, finest first.

    All are given as sums over this rank's cells.
    """
    with ExitStack() as stack:

        def owned(petsc: Any) -> Any:
            stack.callback(petsc.destroy)
            return petsc

        pc = owned(PETSc.PC().create(halo.comm))
        pc.setOptionsPrefix("lines_")
        pc.setOperators(owned(assemble(halo, laplacian, 1)))
        pc.setType("gamg")
        defaults = {
            "pc_gamg_aggressive_coarsening": 0,
            "pc_gamg_coarse_eq_limit": _COARSEST_NODES,
            "pc_gamg_threshold": _STRONG_IN_A_PLANE * (dimension == 2),
            "mg_levels_ksp_type": "richardson",
        }
        with default_options("lines_", defaults):
            pc.setFromOptions()
            pc.setUp()
        current = [owned(assemble(halo, matrix, 1)) for matrix in matrices]
        levels = []
        for number in range(pc.getMGLevels() - 1, 0, -1):
            prolongation = owned(_partition_of_unity(owned(pc.getMGInterpolation(number))))
            levels.append(Level(_rows_of(halo, current), _rows_of(halo, [prolongation])[0]))
            current = [owned(matrix.ptap(prolongation)) for matrix in current]
        return [*levels, Level(_rows_of(halo, current), None)]


def _partition_of_unity(matrix: Any) -> Any:
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    values = abs(values) / np.bincount(rows, abs(values))[rows]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values), comm=matrix.comm)


def _rows_of(like: Halo, matrices: Sequence[Any]) -> list[RowMatrix]:
    """Return matrices of one shape, sharing a halo."""
    parts = [matrix.getValuesCSR() for matrix in matrices]
    borders = matrices[0].getOwnershipRangesColumn()
    first, last = borders[like.comm.rank : like.comm.rank + 2]
    used = np.unique(np.concatenate([columns for _, columns, _ in parts]))
    ghosts = used[(used < first) | (used >= last)].astype(np.int64)
    halo = Halo(like.comm, int(last - first), ghosts, np.searchsorted(borders, ghosts, side="right") - 1)
    found = []
    for starts, columns, values in parts:
        is_own = (first <= columns) & (columns < last)
        local = np.where(is_own, columns - first, halo.owned + np.searchsorted(ghosts, columns))
        found.append(RowMatrix(sparse.csr_array((values, local, starts), (len(starts) - 1, halo.size)), halo))
    return found
