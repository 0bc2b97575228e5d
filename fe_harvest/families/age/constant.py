"""The best constant controls, against which an optimal path's gain is measured."""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from fe_harvest.errors import SolverError
from fe_harvest.families.age.checkpoints import BestConstant
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.model.fishery import inside
from fe_harvest.numerics.parallel import Array, largest, total

#: The best constants are sought from these shares of their ranges, and to this share of the profit in play.
_CONSTANT_STOCKING, _CONSTANT_HARVEST, _CONSTANT_STOPPING = 0.9, 0.2, {"ftol": 1e-5, "maxiter": 30}
#: The relative accuracy of their gradient, whose error counts squared in their value.
_CONSTANT_GRADIENT = 1e-4
#: The gain found on a coarse grid stands if refining moved the optimal value by less than this share of it.
_SHARED_ERROR = 3e-3


def _constant_path(best: Optimum) -> Trajectory:
    """On the grid and over the horizon of this optimum."""
    path, base = best.functional, best.functional.scheme
    assert isinstance(path, Trajectory)
    functional = Trajectory(base.on(base.grid, optimising=False), path.horizon, start=path.start)
    if base.model.horizon is None:
        # A constant policy's last profit goes on for ever.
        functional.step_weights[-1] += np.exp(-base.model.discount * path.horizon) / base.model.discount
    return functional


def best_constant(best: Optimum) -> BestConstant | None:
    """The best controls that are the same at all ages, places and times."""
    functional, base = _constant_path(best), best.functional.scheme
    functional.adjoint_tolerance = _CONSTANT_GRADIENT
    blocks = functional.layout.blocks
    bounds = [(largest(base.comm, s.lower) / s.unit, -largest(base.comm, -s.upper) / s.unit) for s in blocks]

    def negative(levels: Array) -> tuple[float, Array]:
        arrays = [np.full((1, 1, 1), level * block.unit) for level, block in zip(levels, blocks, strict=True)]
        value = functional.value(arrays)
        gradient = [
            total(base.comm, part.sum()) * block.unit
            for part, block in zip(functional.gradient(arrays), blocks, strict=True)
        ]
        return -value / best.profit_scale, -np.array(gradient) / best.profit_scale

    if any(low > high for low, high in bounds):
        return None
    start = [
        float(inside(low, high, _CONSTANT_STOCKING if block.control.stocking else _CONSTANT_HARVEST))
        for (low, high), block in zip(bounds, blocks, strict=True)
    ]
    with suppress(SolverError):
        found = minimize(negative, start, jac=True, bounds=bounds, method="SLSQP", options=_CONSTANT_STOPPING)
        if found.success:
            value = -found.fun * best.profit_scale
            levels = {block.control.name: level * block.unit for level, block in zip(found.x, blocks, strict=True)}
            return {"value": value, "controls": levels, "gain": best.value - value}
    return None


def on_final_grid(found: BestConstant | None, best: Optimum) -> BestConstant | None:
    """The two values share most of a grid's error, so the coarse gain stands unless that error is a part of it."""
    if found is None:
        return None
    value = best.value - found["gain"]
    if abs(value - found["value"]) > _SHARED_ERROR * abs(found["gain"]):
        arrays = [np.full((1, 1, 1), level) for level in found["controls"].values()]
        try:
            value = _constant_path(best).value(arrays, keep=False)
        except SolverError:
            return None
    return {"value": value, "controls": found["controls"], "gain": best.value - value}
