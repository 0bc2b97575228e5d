"""Many small minimisations within bounds at once, by Newton's method in a trust region.

All problems take their steps together, so that one call of the objective serves them all. The Hessian comes from
differences of the gradient: at every step if that is cheap, and else at the start, with damped BFGS updates after it.
Data that say little make long curved valleys. A step that leaves its valley is led back at right angles before it is
judged, as in continuation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.bfgs import damped_bfgs

#: Takes points as columns, and the problem that each belongs to. Gives their values and gradients, or NaN.
type Objective = Callable[[Array, Array], tuple[Array, Array]]

_LEAST_CURVATURE = 1e-8


@dataclass(frozen=True)
class TrustSettings:
    """The unknowns are of order one, and a change of one half in the objective is a large one."""

    #: A problem is solved once Newton's step would gain less than this. If its region has shrunk to nothing, a gain of
    #: `noise` times that is put down to rounding.
    tolerance: float = 1e-7
    noise: float = 1e3
    #: Whether each step gets a Hessian from differences of this length.
    is_exact: bool = True
    difference: float = 1e-5
    first_radius: float = 1.0
    least_radius: float = 1e-7
    #: No direction counts as flatter than this.
    least_curvature: float = 1e-3
    most_steps: int = 150
    most_corrections: int = 3
    #: If all problems are the same: one is given up that comes this near a better one, or that lies `hopeless` times
    #: its expected gain behind the best after `patience` steps. Once the best has converged, `outrun` times is enough.
    are_rivals: bool = False
    same: float = 0.03
    hopeless: float = 30.0
    outrun: float = 5.0
    patience: int = 12


@dataclass(eq=False)
class Minimum:
    x: Array
    value: float = np.inf
    gradient: Array | None = None
    hessian: Array | None = None
    is_converged: bool = False


def differenced(
    objective: Objective, points: Array, problems: Array, upper: Array, step: float
) -> tuple[Array, Array, Array]:
    """Return values, gradients and Hessians at some points. The Hessians are shaped (point, unknown, unknown)."""
    size, count = points.shape
    steps = np.where(points + step > upper[:, None], -step, step)
    shifts = np.concatenate([np.zeros((size, 1)), np.eye(size)], axis=1)[:, None] * steps[..., None]
    values, gradients = objective((points[..., None] + shifts).reshape(size, -1), np.repeat(problems, size + 1))
    gradients = gradients.reshape(size, count, size + 1)
    hessians = ((gradients[..., 1:] - gradients[..., :1]) / steps.T).swapaxes(0, 1)
    return values[:: size + 1], gradients[..., 0], (hessians + hessians.swapaxes(1, 2)) / 2


class _Search:
    """One problem."""

    def __init__(self, start: Minimum, lower: Array, upper: Array, settings: TrustSettings) -> None:
        self.best = start
        self.lower = lower
        self.upper = upper
        self.settings = settings
        self.radius = settings.first_radius
        self.trial = start.x
        self.expected = np.inf
        self.gain = np.inf
        self.refusals = 0
        self.corrections = 0
        self.is_open = True

    @property
    def needs_hessian(self) -> bool:
        return self.settings.is_exact or self.best.hessian is None

    def take(self, value: float, gradient: Array, hessian: Array | None) -> None:
        """Judge the trial point, and choose the next."""
        best = self.best
        is_sound = np.isfinite(value + gradient.sum() + (0 if hessian is None else hessian.sum()))
        step = self.trial - best.x
        if is_sound and step.any() and self._corrects(value, gradient, best.hessian if hessian is None else hessian):
            return
        self.corrections = 0
        if is_sound and hessian is None and best.gradient is not None and best.hessian is not None and step.any():
            is_near = value < best.value + 10 * self.expected
            best.hessian = (
                damped_bfgs(_Convex.of(best.hessian).matrix, [(step, gradient - best.gradient)])
                if is_near
                else best.hessian
            )
        if is_sound and value <= best.value:
            if step.any():
                agreement = (best.value - value) / self.expected
                length = float(np.linalg.norm(step))
                self.radius = (
                    max(self.radius, 2.5 * length)
                    if agreement > 0.7
                    else self.radius
                    if agreement > 0.2
                    else length / 2
                )
            self.best = Minimum(self.trial, value, gradient, best.hessian if hessian is None else hessian)
            self.refusals = 0
        elif best.gradient is None or not step.any():
            self.is_open = False
            return
        else:
            self.radius = float(np.linalg.norm(step)) / 4
            self.refusals += 1
            if self.refusals == 3 and not self.settings.is_exact:
                best.hessian = None
                self.trial = best.x
                best.value = np.inf
                return
        self._choose()

    def _corrects(self, value: float, gradient: Array, hessian: Array | None) -> bool:
        """Move a disappointing trial at right angles to its step, if that should make it a good one."""
        best = self.best
        good = best.value - 0.7 * self.expected
        if value < good or hessian is None or self.corrections == self.settings.most_corrections:
            return False
        step = self.trial - best.x
        is_free = (self.trial > self.lower) & (self.trial < self.upper)
        if is_free.sum() < 2:
            return False
        across = np.zeros((len(step), is_free.sum() - 1))
        across[is_free] = np.linalg.svd(step[None, is_free])[2][1:].T
        model = _Convex.of(across.T @ hessian @ across)
        slope = across.T @ gradient
        move = model.minimum(slope, float(np.linalg.norm(step)) / 3)
        if value + slope @ move + move @ model.matrix @ move / 2 > good + 0.2 * max(value - best.value, self.expected):
            return False
        self.trial = np.clip(self.trial + across @ move, self.lower, self.upper)
        self.corrections += 1
        return True

    def _choose(self) -> None:
        best = self.best
        settings = self.settings
        assert best.gradient is not None and best.hessian is not None
        gradient = best.gradient
        is_held = np.where(gradient > 0, best.x <= self.lower, best.x >= self.upper)
        curvatures, axes = np.linalg.eigh(best.hessian[~is_held][:, ~is_held])
        slopes = axes.T @ gradient[~is_held]
        self.gain = float(np.sum(slopes**2 / np.maximum(abs(curvatures), settings.least_curvature)) / 2)
        if self.gain < settings.tolerance or self.radius < settings.least_radius:
            best.is_converged = self.gain < settings.noise * settings.tolerance
            self.is_open = False
            return
        spectrum = _Convex(np.maximum(abs(curvatures), _LEAST_CURVATURE), axes)
        hessian = (_Convex.of(best.hessian) if is_held.any() else spectrum).matrix
        step = np.zeros(len(gradient))
        # An unknown that the step would take beyond a bound stays there, and the others are solved again.
        for _ in gradient:
            free = ~is_held
            model = _Convex.of(hessian[free][:, free]) if is_held.any() else spectrum
            step[free] = model.minimum((gradient + hessian[:, is_held] @ step[is_held])[free], self.radius)
            clipped = np.clip(best.x + step, self.lower, self.upper) - best.x
            is_held |= (crosses := abs(clipped - step) > 1e-14)
            step = clipped
            if not crosses.any() or is_held.all():
                break
        if (expected := -gradient @ step - step @ hessian @ step / 2) <= 0:
            length = min(self.radius / np.linalg.norm(gradient), 1 / np.linalg.norm(hessian, 2))
            step = np.clip(best.x - length * gradient, self.lower, self.upper) - best.x
            expected = -gradient @ step - step @ hessian @ step / 2
        self.expected = max(float(expected), 1e-300)
        self.trial = np.clip(best.x + step, self.lower, self.upper)
        self.trial = np.where(
            abs(self.trial - self.lower) < 1e-12,
            self.lower,
            np.where(abs(self.trial - self.upper) < 1e-12, self.upper, self.trial),
        )


class _Convex(NamedTuple):
    """A Hessian whose eigenvalues have been made positive."""

    curvatures: Array
    axes: Array

    @classmethod
    def of(cls, hessian: Array) -> "_Convex":
        curvatures, axes = np.linalg.eigh(hessian)
        return cls(np.maximum(abs(curvatures), _LEAST_CURVATURE), axes)

    @property
    def matrix(self) -> Array:
        return np.asarray((self.axes * self.curvatures) @ self.axes.T)

    def minimum(self, gradient: Array, radius: float) -> Array:
        """Return that of the quadratic model within the radius, by Newton's method on Levenberg–Marquardt's damping."""
        slopes = self.axes.T @ gradient
        damping = 0.0
        for _ in range(30):
            step = slopes / (self.curvatures + damping)
            if (length := np.linalg.norm(step)) < 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / np.sum(step**2 / (self.curvatures + damping))
        return np.asarray(-self.axes @ step)


def minimised(
    objective: Objective, starts: list[Minimum], lower: Array, upper: Array, settings: TrustSettings
) -> list[Minimum]:
    """Return the minimum that each start leads to. A start may bring a Hessian along."""
    searches = [
        _Search(Minimum(np.clip(each.x, lower, upper), hessian=each.hessian), lower, upper, settings) for each in starts
    ]
    for step in range(settings.most_steps):
        for needs_hessian in (True, False):
            problems = np.flatnonzero([each.is_open and each.needs_hessian == needs_hessian for each in searches])
            if not len(problems):
                continue
            points = np.column_stack([searches[i].trial for i in problems])
            hessians: Array | list[None] = [None] * len(problems)
            if needs_hessian:
                values, gradients, hessians = differenced(objective, points, problems, upper, settings.difference)
            else:
                values, gradients = objective(points, problems)
            for i, value, gradient, hessian in zip(problems, values, gradients.T, hessians, strict=True):
                searches[i].take(value, gradient, hessian)
        if settings.are_rivals:
            _cull(searches, step, settings)
            journal.say(
                f"step {step + 1}: the best so far is {-min(each.best.value for each in searches):.8g}", routine=True
            )
        if not any(each.is_open for each in searches):
            break
    return [each.best for each in searches]


def _cull(searches: list[_Search], step: int, settings: TrustSettings) -> None:
    ranked = sorted((each for each in searches if np.isfinite(each.best.value)), key=lambda each: each.best.value)
    for place, search in enumerate(ranked[1:], 1):
        behind = search.best.value - ranked[0].best.value
        lead = settings.outrun if ranked[0].best.is_converged else settings.hopeless
        is_hopeless = step >= settings.patience and behind > lead * min(search.gain, search.expected)
        is_known = any(np.linalg.norm(search.best.x - other.best.x) < settings.same for other in ranked[:place])
        search.is_open &= not (is_hopeless or is_known)
