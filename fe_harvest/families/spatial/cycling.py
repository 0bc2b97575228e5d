"""Endless plans for stocks that cycle by themselves, as a predator and its prey may.

An endless plan's late steps are long, and implicit steps damp what they cannot resolve. So it may seem to settle in a
state that the stocks really spiral away from. Such a plan is solved again to a horizon of some cycles, on short steps.
Its middle, which feels neither the start nor the end, then stands for all later time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.numerics.parallel import Array


@dataclass(frozen=True)
class CycleSettings:
    """How far a cycling plan is followed, and which part of it counts."""

    #: The horizon, in periods of a small oscillation about the steady state.
    periods: float = 12.0
    #: The shares of the horizon between which the mean is taken: for the value, and twice for its error.
    windows: tuple[tuple[float, float], ...] = ((0.3, 0.85), (0.25, 0.7), (0.4, 0.9))
    #: Stocks that swing or differ by less than this share of their size do not.
    least_swing: float = 0.05
    #: They are compared at so many times.
    samples: int = 100


_SETTINGS = CycleSettings()


class Continued(NamedTuple):
    """The objective of a plan whose middle goes on for ever, and the error of taking it to."""

    value: float
    error: float


def cycling_horizon(path: Solution) -> float | None:
    """Return a horizon of some cycles, if the stocks would spiral away from this path's end under its last efforts."""
    problem = path.problem
    count = problem.count
    growth = np.zeros((count, count))
    for rule, values in problem.evaluated(problem.rules(), path.unknowns, path.closure):
        points = rule.terms.points
        for (row, column), entry in rule.terms.hamiltonian.jacobian(values).items():
            if row < count and column < count:
                densities = np.broadcast_to(entry, (len(points.x), len(path.closure.times)))
                growth[row, column] += points.integral(densities[:, -1]) / problem.space.measure()
    rates = np.linalg.eigvals(np.nan_to_num(growth))
    frequency = abs(rates.imag[rates.real > 0]).max(initial=0.0)
    return _SETTINGS.periods * 2 * np.pi / frequency if frequency else None


def keeps_cycling(path: Solution) -> bool:
    """Return whether the stocks still swing in the middle of a plan with a horizon."""
    begin, end = _SETTINGS.windows[1]
    stocks = _stocks(path, path.closure.times[-1] * np.linspace((begin + end) / 2, end, _SETTINGS.samples))
    return bool(np.any(np.ptp(stocks, axis=1) > _SETTINGS.least_swing * abs(stocks).max(axis=1)))


def are_alike(endless: Solution, finite: Solution) -> bool:
    """Return whether two plans have the same stocks, until the end of the one with a horizon makes itself felt."""
    times = finite.closure.times[-1] * np.linspace(0, _SETTINGS.windows[1][1], _SETTINGS.samples)
    one, other = (_stocks(path, times) for path in (endless, finite))
    return bool(np.all(abs(one - other) <= _SETTINGS.least_swing * abs(other).max(axis=1, keepdims=True)))


def _stocks(path: Solution, times: Array) -> Array:
    names = (species.name for species in path.problem.model.stated.species)
    return np.array([np.interp(times, path.closure.times, path.accounts[f"stock_{name}"]) for name in names])


def continued(path: Solution) -> Continued:
    """Return the discounted value of the plan for ever, or without a discount its mean profit."""
    value, *others = (_objective(path, *window) for window in _SETTINGS.windows)
    return Continued(value, 2 * max(abs(other - value) for other in others))


def _objective(path: Solution, begin: float, end: float) -> float:
    """Blend the plan's own profits smoothly into their mean, so that the phase of the cycle does not matter."""
    closure = path.closure
    profit: Array = path.accounts["profit"]
    along = np.clip((closure.times / closure.times[-1] - begin) / (end - begin), 0, 1)
    window = closure.mean * np.sin(np.pi * along) ** 2
    mean = float(window @ profit / window.sum())
    if not closure.discount:
        return mean
    return mean / closure.discount + float(closure.weights @ ((profit - mean) * np.cos(np.pi * along / 2) ** 2))
