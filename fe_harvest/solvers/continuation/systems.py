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
    #: Whether `spectrum` counts eigenvalues. If not, folds are the only bifurcations that show.
    has_spectrum = False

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
