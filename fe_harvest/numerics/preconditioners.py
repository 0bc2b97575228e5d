"""Approximate inverses of an assembled matrix."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_harvest.numerics.journal import WORK
from fe_harvest.numerics.linear import KspSolver, default_options
from fe_harvest.numerics.parallel import Array, Comm

#: Up to this many unknowns a subdomain is ordered by minimum degree, and beyond by nested dissection.
_MINIMUM_DEGREE = 20_000
#: The levels of fill in incomplete factors.
_FILL_LEVELS = 2


class Multigrid(KspSolver):
    """One algebraic V-cycle."""

    def __init__(self, comm: Comm, matrix: Any, prefix: str) -> None:
        super().__init__(comm, matrix, prefix)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("gamg")
        defaults = {
            "pc_gamg_threshold": 0.02,
            "pc_gamg_aggressive_coarsening": 0,
            "pc_gamg_coarse_eq_limit": 200,
            "mg_levels_ksp_max_it": 2,
        }
        with default_options(prefix, defaults):
            self.ksp.setFromOptions()
            self.ksp.setUp()


class Schwarz(KspSolver):
    """Each rank factorises its `subdomain`, without pivoting, and keeps its own rows of the solution.

    That is exact on one rank. On several it is good if the solution decays within the subdomains' overlap.
    """

    def __init__(self, comm: Comm, matrix: Any, prefix: str, rows: Array, symmetric: bool, incomplete: bool) -> None:
        """`incomplete` factors serve where the diagonal nearly dominates."""
        super().__init__(comm, matrix, prefix)
        WORK["factorisations"] += 1
        self.ksp.setType("preonly")
        pc, whole, own = self.ksp.getPC(), PETSc.IS().createGeneral(rows, PETSc.COMM_SELF), _own_rows(matrix)
        pc.setType("asm")
        pc.setASMOverlap(0)
        pc.setASMSortIndices(False)
        pc.setASMLocalSubdomains(1, [whole], [own])
        whole.destroy()
        own.destroy()
        kind = (("lu", "ilu"), ("cholesky", "icc"))[symmetric][incomplete]
        defaults = {"sub_pc_type": kind, "sub_pc_factor_mat_ordering_type": "natural"}
        with default_options(prefix, defaults | ({"sub_pc_factor_levels": _FILL_LEVELS} if incomplete else {})):
            self.ksp.setFromOptions()
            self.ksp.setUp()


def subdomain(matrix: Any, overlap: int) -> Array:
    """This rank's rows and so many layers of its neighbours', in an order that leaves little fill. Collective.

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
