"""What continuation asks of a problem. It needs no PETSc, so that yearly cohorts can be followed too."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, Comm, dot
from fe_harvest.runtime import journal

if TYPE_CHECKING:
    from fe_harvest.solvers.linear.ksp import Linear, Map

#: Where equations have corners, Newton's method needs so many times the steps to find the side of each.
_STEPS_FOR_CORNERS = 2
#: A residual that has grown by this factor will not come back.
_DIVERGED = 1e8


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues around the imaginary axis, and a count that changes when one crosses it."""

    index: int
    values: Array
    #: Real parts of the eigenvectors, one a row, if they were asked for.
    vectors: Array | None = None


def net_crossings(one: Array, other: Array) -> int:
    """Return by how many the eigenvalues with a positive real part differ between two sets, each nearest a shift first.

    Eigenvalues also come and go at the far end of a set. So both are cut at the same count: in their outer half, where
    the gap to the next eigenvalue is widest in both. A set that holds all eigenvalues ends with an infinite one.
    """
    count = min(len(one), len(other))
    if count < 2:
        return 0
    sizes = np.sort(abs(np.array([one[:count], other[:count]])), axis=1)
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(sizes[:, 1:].min(axis=0) / sizes[:, :-1].max(axis=0), posinf=np.inf)
    first = (count - 1) // 2
    kept = 1 + first + int(np.argmax(gaps[first:]))
    before, after = (int(np.sum(each[np.argsort(abs(each))][:kept].real > 0)) for each in (one, other))
    return abs(after - before)


@dataclass
class DenseJacobian:
    """That of a few unknowns on one rank."""

    matrix: Array

    def apply(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x)

    def solve(self, b: Array, rtol: float = 0.0) -> Array:
        try:
            return np.linalg.solve(self.matrix, b)
        except np.linalg.LinAlgError:
            raise SolverError("the Jacobian is singular") from None

    def close(self) -> None:
        """It holds nothing that must be freed."""


class ParametrisedSystem(ABC):
    """Equations F(x, p) = 0 in unknowns x that are scaled to be of order one."""

    comm: Comm
    #: The weights that make the sum of weights·x² a mean square, whatever the mesh.
    weights: Array
    #: The norm of the residual at a solution.
    tolerance: float
    #: Whether the index of `spectrum` is the defect. If not, it may still change where a pair of eigenvalues crosses.
    has_spectrum = False
    #: Whether `spectrum` has no index, so that crossings are found by comparing the eigenvalues of two points.
    compares_eigenvalues = False

    @abstractmethod
    def residual(self, x: Array, p: float) -> Array: ...

    @abstractmethod
    def linearise(self, x: Array, p: float) -> "Linear": ...

    def spectrum(self, x: Array, p: float, vectors: bool = False) -> Spectrum:
        return Spectrum(0, np.zeros(0))

    def corners(self, x: Array, p: float) -> dict[str, float]:
        """Return for each inequality, by its key in the case, a number that is positive if it binds."""
        return {}

    def unmet(self, x: Array, p: float) -> str | None:
        """Return the key of a limit whose price has grown without bound, if there is one."""
        return None

    def with_parameter(self, name: str, value: float) -> "ParametrisedSystem":
        """Return the same unknowns and equations with a second parameter changed."""
        raise NotImplementedError

    def root(
        self, residual: "Map", linearise: "Callable[[Array], Linear]", start: Array, most_steps: int
    ) -> tuple[Array, int]:
        """Return a root of these or of bordered equations, and the number of Newton's steps to it."""
        return undamped_newton(self.comm, residual, linearise, start, self.tolerance, _STEPS_FOR_CORNERS * most_steps)


def undamped_newton(
    comm: Comm, residual: "Map", linearise: "Callable[[Array], Linear]", x: Array, tolerance: float, most_steps: int
) -> tuple[Array, int]:
    """Take whole Newton steps. At a corner the residual must rise before it falls, which a line search would forbid."""
    least = np.inf
    for steps in range(most_steps + 1):
        with np.errstate(all="ignore"):
            rows = residual(x)
            norm = np.sqrt(dot(comm, rows, rows))
            if norm <= tolerance:
                return x, steps
            if steps == most_steps or not norm < _DIVERGED * least:
                break
            least = min(least, norm)
            journal.poll(comm)
            journal.WORK["newton_steps"] += 1
            with closing(linearise(x)) as jacobian:
                x = x - jacobian.solve(rows, 1e-6)
    raise SolverError(f"Newton's method stopped after {steps} steps, at a residual of {norm:.1e}")
