"""Profile intervals: how far a quantity can move before the best fit that allows it is 1.92 worse.

For a quantity a · x, each fit minimises the objective plus a stiff spring that pulls a · x towards a goal. Wherever it
ends, it is a point of the profile, and the spring's force is the profile's slope. Newton's method on the root of the
loss then gives the next goal. The ends of all intervals are sought together.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.batched_newton import Minimum, Objective, TrustSettings, minimised

#: The normal quantile of a 95% interval.
QUANTILE = 1.959964


@dataclass(frozen=True)
class ProfileSettings:
    """How an end is placed."""

    #: The spring is so many times as stiff as the profile, which counts as no flatter than one with a deviation of 1.
    stiffness: float = 30.0
    #: Each fit ends when it could gain less than this.
    tolerance: float = 2e-3
    #: An end is extrapolated once the root of twice the loss is within this of the quantile.
    near: float = 0.08
    #: A goal lies at most so many times as far out as the last point.
    growth: float = 3.0
    most_rounds: int = 12
    #: A fit that is better than the optimum by this much takes its place.
    better: float = 0.01


_SETTINGS = ProfileSettings()


class BetterFit(Exception):
    """A profile has passed a better point than the optimum."""

    def __init__(self, x: Array) -> None:
        self.x = x


class End(NamedTuple):
    """The point at which an interval ends. If it is not `is_closed`, a bound or a failure came before the data did."""

    x: Array
    is_closed: bool


class _Ray:
    """The search for one end."""

    def __init__(self, direction: Array, best: Minimum, covariance: Array) -> None:
        self.direction = direction / np.linalg.norm(direction)
        self.origin = best.x
        response = covariance @ self.direction
        variance = max(float(self.direction @ response), 1e-12)
        self.spring = _SETTINGS.stiffness / min(variance, 1.0)
        self.distance = QUANTILE * np.sqrt(min(variance, 1.0))
        self.goal = self.distance * (1 + 1 / _SETTINGS.stiffness)
        assert best.hessian is not None
        stiff = best.hessian + self.spring * np.outer(self.direction, self.direction)
        step = response * self.distance / variance
        self.start = Minimum(best.x + step / max(1.0, np.linalg.norm(step) / 3), hessian=stiff)
        #: The furthest point that the data allow, and the least distance that they do not.
        self.inside = best.x
        self.outside = np.inf
        self.end: End | None = None

    def take(self, found: Minimum, least: float) -> None:
        reached = float(self.direction @ (found.x - self.origin))
        within = float(self.direction @ (self.inside - self.origin))
        force = self.spring * (self.goal - reached)
        loss = found.value - force**2 / (2 * self.spring) - least
        if loss < -_SETTINGS.better:
            raise BetterFit(found.x)
        root = np.sqrt(2 * max(loss, 0.0))
        next_root = reached + (QUANTILE - root) * root / force if force > 0 and root > 0.1 else np.inf
        if not np.isfinite(loss):
            self.outside = self.distance
            found = Minimum(self.inside, hessian=self.start.hessian)
            reached = within
        elif abs(root - QUANTILE) < _SETTINGS.near and np.isfinite(next_root):
            self.end = End(self.origin + (found.x - self.origin) * next_root / reached, True)
        elif root > QUANTILE:
            self.outside = reached
        elif reached < within + 0.02 * (self.distance - within) or (
            force * reached > 30 * QUANTILE**2 and np.isinf(self.outside)
        ):
            self.end = End(found.x, False)
        else:
            self.inside = found.x
            within = reached
        self.distance = min(next_root, _SETTINGS.growth * max(reached, self.distance))
        if not within < self.distance < self.outside:
            self.distance = (within + min(self.outside, 2 * _SETTINGS.growth * max(within, 1e-3))) / 2
        slope = np.clip(np.nan_to_num(force * QUANTILE / max(root, 0.1)), 0, QUANTILE**2 * 3 / self.distance)
        self.goal = self.distance + slope / self.spring
        share = np.clip(self.distance / reached, 0, _SETTINGS.growth) if reached > 0 else 1.0
        self.start = Minimum(self.origin + (found.x - self.origin) * share, hessian=found.hessian)


def interval_ends(
    objective: Objective,
    best: Minimum,
    covariance: Array,
    directions: list[Array],
    bounds: tuple[Array, Array],
    settings: TrustSettings,
) -> list[End]:
    """Return the end of the interval in each direction. `objective` ignores the problems' numbers."""
    rays = [_Ray(direction, best, covariance) for direction in directions]
    settings = replace(settings, tolerance=_SETTINGS.tolerance, noise=30, are_rivals=False, most_steps=40)
    for _ in range(_SETTINGS.most_rounds):
        if not (active := [ray for ray in rays if ray.end is None]):
            break
        journal.say(f"profiling the likelihood: {len(active)} ends are open", routine=True)
        normals = np.column_stack([ray.direction for ray in active])
        springs, goals = np.array([(ray.spring, ray.goal) for ray in active]).T

        def pulled(
            points: Array, problems: Array, normals: Array = normals, springs: Array = springs, goals: Array = goals
        ) -> tuple[Array, Array]:
            values, gradients = objective(points, problems)
            stretch = np.sum(normals[:, problems] * (points - best.x[:, None]), axis=0) - goals[problems]
            force = springs[problems] * stretch
            return values + force * stretch / 2, gradients + force * normals[:, problems]

        for ray, found in zip(active, minimised(pulled, [ray.start for ray in active], *bounds, settings), strict=True):
            ray.take(found, best.value)
    # An end that was bracketed but not placed lies at a cliff of the likelihood.
    ends = [ray.end or End(ray.inside, bool(np.isfinite(ray.outside))) for ray in rays]
    return [end._replace(x=np.clip(end.x, *bounds)) for end in ends]
