"""Where a region ends, from a test of points alone."""

from collections.abc import Callable

import numpy as np

from fe_harvest.numerics.parallel import Array

#: These leave a billionth of the distance.
_BISECTIONS = 30


def crossings(contains: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return the last point that is like `low`, between each pair of points of which the region holds one."""
    if not len(low):
        return low
    at_low = contains(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_like_low = (contains(middle) == at_low).reshape(-1, *[1] * (low.ndim - 1))
        low = np.where(is_like_low, middle, low)
        high = np.where(is_like_low, high, middle)
    return low
