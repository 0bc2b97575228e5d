"""Eigenvalues near a shift, by SLEPc's Krylov–Schur on the shifted inverse."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, Comm, anywhere
from fe_harvest.runtime import iterations
from fe_harvest.solvers.linear.callbacks import Callbacks
from fe_harvest.solvers.linear.ksp import Map, shell_matrix

MOST_EIGENVALUES = 600
_SINGULAR = "SLEPc broke down: the linearisation is singular"


def eigenvalues_near(
    comm: Comm,
    size: int,
    shifted_inverse: Map,
    shift: float,
    enough: Callable[[Array], bool],
    count: int = 8,
    tolerance: float = 1e-8,
    vectors: bool = False,
) -> tuple[Array, Array | None]:
    """Return the eigenvalues of A x = μ M x, nearest `shift` first, doubling `count` until `enough`.

    `shifted_inverse` maps x to (A − shift M)⁻¹ M x.
    """
    unknowns = comm.allreduce(size)
    most = min(MOST_EIGENVALUES, unknowns)

    @cache
    def probed() -> list[Array]:
        """Return what the operator makes of one vector, which tells it from others."""
        return [shifted_inverse(iterations.probe(comm, size))]

    while True:
        count = min(count, most)
        method = f"{count} eigenvalues to {tolerance:g}" + " with vectors" * vectors
        compute = partial(_dominant, comm, size, shifted_inverse, count, tolerance, vectors)
        inverses, modes = iterations.recalled(comm, method, probed, compute)
        values = shift + 1 / inverses
        if len(values) >= unknowns or enough(values):
            return values, modes if vectors else None
        if count == most:
            raise SolverError(f"more than {most} eigenvalues lie near the imaginary axis, too many to count")
        count = 2 * max(count, len(values))


def _dominant(comm: Comm, size: int, operator: Map, count: int, tolerance: float, vectors: bool) -> tuple[Array, Array]:
    # A NaN would leave SLEPc in a state in which it cannot be destroyed. On zeros it converges at once.
    callbacks = Callbacks(comm, after_failure=0.0)

    def finite(x: Array) -> Array:
        result = operator(x)
        if anywhere(comm, ~np.isfinite(result)):
            raise SolverError(_SINGULAR)
        return result

    matrix = shell_matrix(comm, size, finite, callbacks)
    real, imaginary = matrix.createVecs()
    eps = SLEPc.EPS().create(comm)
    try:
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        eps.setDimensions(count, min(matrix.getSize()[0], 2 * count + 12))
        eps.setTolerances(tolerance, 300)
        eps.setFromOptions()
        try:
            eps.solve()
        except PETSc.Error as error:
            callbacks.raise_failure()
            raise SolverError(_SINGULAR) from error
        callbacks.raise_failure()
        found = eps.getConverged()
        if found < count:
            raise SolverError(f"SLEPc converged {found} of {count} eigenvalues")
        modes = np.empty((found, size if vectors else 0))
        if vectors:
            for i in range(found):
                eps.getEigenvector(i, real, imaginary)
                # A conjugate pair spans its plane with one real and one imaginary part.
                modes[i] = (real if eps.getEigenvalue(i).imag >= 0 else imaginary).array_r
        return np.array([complex(eps.getEigenvalue(i)) for i in range(found)]), modes
    finally:
        for owned in (eps, matrix, real, imaginary):
            owned.destroy()
