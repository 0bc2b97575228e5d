"""A second-order test for an optimum of which only the value and the gradient can be computed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, dot, largest
from fe_harvest.problem.discretisation import Curvature


@dataclass(frozen=True)
class LanczosSettings:
    """How many directions are tried, and what counts as a gain. Unknowns and value are of order one."""

    directions: int = 5
    #: The length of the difference of gradients that stands for a product with the Hessian.
    difference: float = 1e-4
    #: The length of the step that confirms an upward curvature.
    confirmation: float = 0.03
    #: That step must gain this much, which is more than an optimiser's tolerance leaves.
    least_gain: float = 1e-5


def curvature_at(
    comm: Comm,
    objective: Callable[[Array], tuple[float, Array]],
    x: Array,
    bounds: tuple[Array, Array],
    weights: Array,
    settings: LanczosSettings,
) -> Curvature:
    """Look for an uphill direction among the unknowns that are off their bounds, by Lanczos's method.

    `objective` gives the value, and the gradient divided by the weights of the inner product. The greatest Ritz value
    of the Hessian is a lower bound on its greatest eigenvalue, so the test can show a saddle but not rule one out.
    """
    lower, upper = bounds
    is_free = (x - lower > settings.difference) & (upper - x > settings.difference)
    value, gradient = objective(x)

    def inner(left: Array, right: Array) -> float:
        return dot(comm, weights * left, right)

    basis: list[Array] = []
    products: list[Array] = []
    # A rough start that depends on the values alone, and so not on how the ranks share them.
    direction = np.cos(1e3 * x) * is_free
    size = math.sqrt(inner(direction, direction))
    while len(basis) < settings.directions and size > settings.difference**2:
        basis.append(direction / size)
        length = settings.difference / largest(comm, abs(basis[-1]))
        products.append((objective(x + length * basis[-1])[1] - gradient) / length * is_free)
        direction = products[-1] - sum(inner(products[-1], each) * each for each in basis)
        size = math.sqrt(inner(direction, direction))
    if not basis:
        return Curvature(0, 0)
    projected = np.array([[inner(left, right) for right in products] for left in basis])
    curvatures, vectors = np.linalg.eigh(projected + projected.T)
    if curvatures[-1] <= 0:
        return Curvature(0, len(basis))
    step = settings.confirmation * vectors[:, -1] @ np.array(basis)
    gain = max(objective(np.clip(x + sign * step, lower, upper))[0] for sign in (1, -1)) - value
    return Curvature(int(gain > settings.least_gain), len(basis))
