"""Newton's method with known roots made repellent, so that it finds others."""

from collections.abc import Callable

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, dot, total
from fe_harvest.solvers.linear.ksp import Linear, Map
from fe_harvest.solvers.newton import NewtonSettings, newton

#: The root mean square distance within which a known root repels.
_REACH = 0.1


def deflated_root(
    comm: Comm,
    residual: Map,
    linearise: Callable[[Array], Linear],
    start: Array,
    known: list[Array],
    weights: Array,
    settings: NewtonSettings,
) -> Array:
    """Return a root of the residual times Π (1 + reach² / distance² to each known root)."""

    def squared_distances(x: Array) -> Array:
        return np.asarray(total(comm, np.array([weights @ (x - root) ** 2 for root in known]))) + 1e-300

    def factor(x: Array) -> float:
        return float(np.prod(1 + _REACH**2 / squared_distances(x)))

    class Deflated:
        """The Jacobian plus a term of rank one, inverted by Sherman and Morrison's formula."""

        def __init__(self, x: Array) -> None:
            self.factor = factor(x)
            self.residual = residual(x)
            pulls = (-2 * _REACH**2 / (d * (d + _REACH**2)) for d in squared_distances(x))
            self.log_gradient = weights * sum(pull * (x - r) for pull, r in zip(pulls, known, strict=True))
            self.jacobian = linearise(x)

        def apply(self, step: Array) -> Array:
            return self.factor * (self.jacobian.apply(step) + self.residual * dot(comm, self.log_gradient, step))

        def solve(self, b: Array, rtol: float = 1e-10) -> Array:
            # Newton only ever asks for b = factor · residual, which saves the second solve.
            plain = self.jacobian.solve(b / self.factor, rtol)
            return plain / (1 + dot(comm, self.log_gradient, plain))

        def close(self) -> None:
            self.jacobian.close()

    return newton(comm, lambda x: factor(x) * residual(x), Deflated, start, settings)[0]
