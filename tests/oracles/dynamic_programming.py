"""The global optimum of one well-mixed stock, from  discount·V = max over u of  profit + V′·(growth − removal).

V′ is an upwind difference, so the scheme is monotone and converges to the value function, kinks included. Policy
iteration solves it on ever finer grids. The error is of first order, and is removed by extrapolation.
"""

import numpy as np
from scipy.linalg import solve_banded

from . import Estimate

COARSEST = 64
GRADING = 4  # nodes below the start lie at s^GRADING, since V may go like a small power of v near 0
MOST_ITERATIONS = 1000
SETTLED = 1e-10  # the relative gain at which policy iteration stops
ROUNDING = 1e-8  # of the value: a tridiagonal solve loses about the number of nodes times the machine precision
NEGLIGIBLE = 1e-12  # of the value of the largest stock


def optimum(model, cells=2**15):
    """The error is the larger of the last two changes in the extrapolated value, plus rounding."""
    stocks, values, at_start = np.array([0, max(model.capacity, model.initial)]), np.zeros(2), []
    count = COARSEST
    while count <= cells:
        finer = _grid(model, count)
        stocks, values = finer, _policy_iteration(model, finer, np.interp(finer, stocks, values))
        at_start.append(values[count])
        count *= 2
    extrapolated = 2 * np.array(at_start[1:]) - at_start[:-1]
    error = np.abs(np.diff(extrapolated[-3:])).max() + ROUNDING * abs(extrapolated[-1]) + NEGLIGIBLE * values[-1]
    return Estimate(float(extrapolated[-1]), float(error))


def _grid(model, count):
    """Node `count` is the start. No path rises above both the start and the capacity."""
    below = model.initial * np.linspace(0, 1, count + 1) ** GRADING
    if model.initial >= model.capacity:
        return below
    return np.concatenate([below, np.geomspace(model.initial, model.capacity, count + 1)[1:]])


def _policy_iteration(model, stocks, values):
    """An empty stock stays empty and is worth 0, so the unknowns are the values at the other nodes."""
    fishing, v = model.fishing, stocks[1:]
    below = np.diff(stocks)
    above = np.append(below[1:], np.inf)
    growth, catchability = model.growth(v), fishing.catchability(v)
    holding = growth / catchability
    held = np.clip(holding, 0, fishing.limit)
    control, nodes = held, np.arange(len(v))
    for _ in range(MOST_ITERATIONS):
        backward = np.diff(values) / below
        forward = np.append(backward[1:], 0)
        rising = np.clip(fishing.best(v, forward), 0, held)
        falling = np.clip(fishing.best(v, backward), held, fishing.limit)
        # The last control competes too, since near an empty stock V′ meets the price to within rounding.
        controls = np.array([control, rising, falling])
        drifts = catchability * (holding - controls)
        up, down = np.maximum(drifts, 0) / above, np.maximum(-drifts, 0) / below
        # V = gain + up·V(next node) + down·V(previous node). Unit diagonals keep small values from drowning.
        gain, up, down = np.array([fishing.profit(v, controls), up, down]) / (model.discount + up + down)
        chosen = np.argmax(gain + up * np.append(values[2:], 0) + down * values[:-1], axis=0), nodes
        control = controls[chosen]
        bands = np.array([np.roll(-up[chosen], 1), np.ones_like(v), np.roll(-down[chosen], -1)])
        previous, values = values, np.append(0, solve_banded((1, 1), bands, gain[chosen]))
        if np.all(np.abs(values - previous) <= SETTLED * (np.abs(values) + NEGLIGIBLE * values[-1])):
            return values
    raise RuntimeError(f"policy iteration did not settle on {len(stocks)} nodes")
