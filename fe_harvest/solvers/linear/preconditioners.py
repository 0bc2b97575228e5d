"""Approximate inverses of an assembled matrix."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.ksp import Direct, KspSolver, default_options

#: Up to this many unknowns a subdomain is ordered by minimum degree, and beyond by nested dissection.
_MINIMUM_DEGREE = 20_000
#: The levels of fill in incomplete factors.
_FILL_LEVELS = 2


class Multigrid(KspSolver):
    """One algebraic V-cycle: hypre's BoomerAMG in a plane, if PETSc has it, and otherwise PETSc's own.

    In three dimensions BoomerAMG needs fewer cycles, but dearer ones and more memory. Neither coarsens elements of a
    degree above 1 well. So with an `interpolation` from those of degree 1, the cycle first goes there, between two
    symmetric Gauss–Seidel sweeps.
    """

    def __init__(self, comm: Comm, matrix: Any, prefix: str, dimension: int, interpolation: Any = None) -> None:
        super().__init__(comm, matrix, prefix)
        self.ksp.setType("preonly")
        pc = self.ksp.getPC()
        uses_hypre = dimension == 2 and PETSc.Sys.hasExternalPackage("hypre")
        defaults: dict[str, object] = {
            "pc_type": "hypre" if uses_hypre else "gamg",
            "pc_gamg_threshold": 0.02,
            "pc_gamg_aggressive_coarsening": 0,
            "pc_gamg_coarse_eq_limit": 200,
            "mg_levels_ksp_max_it": 2,
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_no_CF": True,
        }
        if interpolation is not None:
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, interpolation)
            # A copy lacks what the product keeps for computing it again, which is many times its size.
            product = matrix.ptap(interpolation)
            pc.getMGCoarseSolve().setOperators(coarse := product.copy())
            product.destroy()
            coarse.destroy()
            smoother = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
            defaults = {f"mg_coarse_{name}": value for name, value in (defaults | smoother).items()}
            defaults |= smoother
        with default_options(prefix, defaults):
            self.ksp.setFromOptions()
            self.ksp.setUp()
            if interpolation is not None:
                pc.getMGCoarseSolve().setUp()


class WithExactRows:
    """A solver that is followed by an exact solve of a few rows, for their own unknowns.

    That is one step of block Gauss–Seidel, x_S ← x_S + A_SS⁻¹ (b − A x)_S, with a block S on each rank.
    """

    def __init__(self, first: KspSolver, rows: Array) -> None:
        """`rows` count from this rank's first. It takes over the solver."""
        self._first = first
        self._own = rows
        matrix = first.matrix
        indices = (matrix.getOwnershipRange()[0] + rows).astype(PETSc.IntType)
        subset = PETSc.IS().createGeneral(indices, first.comm)
        self._rows = matrix.createSubMatrix(subset)
        self._x, self._image = self._rows.createVecs()
        (block,) = matrix.createSubMatrices(subset, subset)
        self._block = Direct(MPI.COMM_SELF, block, "exact_rows_", pivot=False)
        subset.destroy()

    def solve(self, b: Array) -> Array:
        x = self._first.solve(b)
        self._x.array_w[:] = x
        self._rows.mult(self._x, self._image)
        x[self._own] += self._block.solve(b[self._own] - self._image.array_r)
        return x

    def close(self) -> None:
        self._first.close()
        self._block.close()
        for owned in (self._rows, self._x, self._image):
            owned.destroy()


class Schwarz:
    """Each rank factorises its `subdomain`, without pivoting, and keeps its own rows of the solution.

    That is exact on one rank. On several it is good if the solution decays within the subdomains' overlap. Unlike
    PETSc's ASM it keeps the factors alone, and destroys the matrix.
    """

    def __init__(self, matrix: Any, prefix: str, rows: Array, symmetric: bool, incomplete: bool) -> None:
        """`incomplete` factors serve where the diagonal nearly dominates."""
        WORK["factorisations"] += 1
        subset = PETSc.IS().createGeneral(rows, PETSc.COMM_SELF)
        (block,) = matrix.createSubMatrices(subset, subset)
        self._whole = matrix.createVecRight()
        (self._x, self._b) = block.createVecs()
        self._scatter = PETSc.Scatter().create(self._whole, subset, self._b, None)
        first, last = matrix.getOwnershipRange()
        self._own = np.argsort(rows)[np.count_nonzero(rows < first) :][: last - first].astype(rows.dtype)
        self._pc = pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(block)
        pc.setType((("lu", "ilu"), ("cholesky", "icc"))[symmetric][incomplete])
        pc.setFactorOrdering("natural")
        pc.setFactorLevels(_FILL_LEVELS)
        pc.setFromOptions()
        pc.setUp()
        # A factorisation needs no more of its matrix than the size.
        if pc.getType() in ("lu", "ilu", "cholesky", "icc"):
            pc.setReusePreconditioner(True)
            pc.setOperators(stand_in := PETSc.Mat().createConstantDiagonal(len(rows), 1.0, PETSc.COMM_SELF))
            stand_in.destroy()
        for owned in (matrix, block, subset):
            owned.destroy()

    def solve(self, b: Array) -> Array:
        self._whole.array_w[:] = b
        self._scatter.scatter(self._whole, self._b)
        self._pc.apply(self._b, self._x)
        return np.asarray(self._x.array_r[self._own])

    def close(self) -> None:
        for owned in (self._pc, self._scatter, self._whole, self._x, self._b):
            owned.destroy()


def subdomain(matrix: Any, overlap: int) -> Array:
    """Return this rank's rows and so many layers of its neighbours', in an order that leaves little fill.

    Finding the order costs ten factorisations, so it should serve all matrices of one pattern.
    """
    rows = _own_rows(matrix)
    if matrix.comm.size > 1:
        matrix.increaseOverlap(rows, overlap)
        rows.sort()
    (block,) = matrix.createSubMatrices(rows, rows)
    # PETSc's own nested dissection gives quadratic elements half as much fill again.
    dissection = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    order, columns = block.getOrdering("qmd" if rows.size <= _MINIMUM_DEGREE else dissection)
    ordered = np.array(rows.indices[order.indices])
    for owned in (rows, block, order, columns):
        owned.destroy()
    return ordered


def _own_rows(matrix: Any) -> Any:
    return PETSc.IS().createGeneral(np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType), PETSc.COMM_SELF)
