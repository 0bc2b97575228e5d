"""BFGS updates of a dense Hessian."""

from collections.abc import Sequence

import numpy as np

from fe_harvest.numerics.parallel import Array

#: By Powell's damping, an update leaves at least this share of the curvature along its step.
_LEAST_CURVATURE = 0.2


def damped_bfgs(hessian: Array, pairs: Sequence[tuple[Array, Array]]) -> Array:
    """Return a convex Hessian after an update for each step s and change y of the gradient, in turn.

    An update is H ← H + y yᵀ / (s · y) − H s (H s)ᵀ / (s · H s). Those terms are kept as vectors until the last.
    """
    vectors = np.zeros((2 * len(pairs), len(hessian)))
    factors = np.zeros(len(vectors))
    for k, (step, change) in enumerate(pairs):
        expected = hessian @ step + (factors * (vectors @ step)) @ vectors
        curvature = step @ expected
        damped = change
        if step @ change < _LEAST_CURVATURE * curvature:
            share = (1 - _LEAST_CURVATURE) * curvature / (curvature - step @ change)
            damped = share * change + (1 - share) * expected
        vectors[2 * k : 2 * k + 2] = (damped, expected)
        factors[2 * k : 2 * k + 2] = (1 / (step @ damped), -1 / curvature)
    return np.asarray(hessian + vectors.T * factors @ vectors)
