"""Broadcasting's transpose, and interpolation along an axis."""

import numpy as np

from fe_harvest.numerics.parallel import Array

#: Stands for zero in a divisor.
TINY = 1e-300


def sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    """Apply the transpose of broadcasting from `shape`."""
    array = array.sum(axis=tuple(range(array.ndim - len(shape)))) if array.ndim > len(shape) else array
    spread = tuple(axis for axis, size in enumerate(shape) if size == 1 and array.shape[axis] != 1)
    return array.sum(axis=spread, keepdims=True) if spread else array


def resampled(array: Array, axis: int, old: Array, new: Array, period: float | None = None) -> Array:
    """Interpolate linearly along one axis. An axis of length one stays so."""
    if array.shape[axis] == 1:
        return array
    if period is not None:
        array = np.take(array, np.r_[-1, : len(old), 0], axis)
        old = np.concatenate([old[-1:] - period, old, old[:1] + period])
    place = np.interp(new, old, np.arange(len(old)))
    below = np.minimum(place.astype(int), len(old) - 2)
    share = (place - below).reshape([-1 if i == axis else 1 for i in range(array.ndim)])
    return np.take(array, below, axis) * (1 - share) + np.take(array, below + 1, axis) * share


def latin_hypercube(count: int, dimensions: int) -> Array:
    """Return fixed points as rows, which along each axis are the middles of so many equal parts of 0 to 1."""
    order = np.random.default_rng(0).permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return np.asarray((order + 0.5) / count)
