"""Sequential quadratic programming within bounds, for unknowns that are few enough for a dense Hessian.

A control that enters linearly has no curvature of its own. The value then curves only through the stock, which sums up
the control, so the Hessian is a smoothing operator, and L-BFGS needs about as many steps as there are unknowns. Here
BFGS starts from a smoothing operator too, and each step maximises that model exactly within the bounds.
"""

from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, dot
from fe_harvest.solvers.bfgs import damped_bfgs
from fe_harvest.solvers.reduced_space import Ascent, Iterate


@dataclass(frozen=True)
class DenseSettings:
    """The line search along a step, and the search for the top of the model."""

    #: By Armijo's condition, a step must gain this share of what the gradient promises.
    sufficient_gain: float = 1e-3
    #: A step that does not is cut to the top of a parabola, but to within these shares of itself.
    cuts: tuple[float, float] = (0.1, 0.5)
    most_cuts: int = 8
    #: A step at whose end the slope has kept this share of itself is made so many times as long.
    kept_slope: float = 0.9
    growth: float = 4.0
    #: The search for the top of the model ends when a round adds less than this share to the gain.
    model_tolerance: float = 1e-6
    most_rounds: int = 100


_SETTINGS = DenseSettings()


def smoothing_hessian(times: Array, weights: Array, memory: float) -> Array:
    """Return √(wᵢ wⱼ) exp(−|tᵢ − tⱼ| / memory): the curvature of a stock that forgets a catch within that time."""
    kernel = np.exp(-abs(times[:, None] - times) / memory)
    return np.asarray(np.sqrt(np.outer(weights, weights)) * kernel / kernel.sum(axis=1).max(initial=1.0))


def dense_steps(ascent: Ascent, first_hessian: Array, count: int) -> None:
    """Take up to so many steps. Each rank's unknowns have a Hessian of their own, and only one rank may have any."""
    pairs: list[tuple[Array, Array]] = []
    factor = 1.0
    for _ in range(count):
        if ascent.converged:
            return
        here = ascent.best
        hessian = damped_bfgs(factor * first_hessian, pairs if len(first_hessian) else [])
        step = top_within_bounds(hessian, ascent.weights * here.gradient, ascent.lower - here.x, ascent.upper - here.x)
        if (trial := _along(ascent, step)) is None:
            return
        step = trial.x - here.x
        change = ascent.weights * (here.gradient - trial.gradient)
        pairs.append((step, change))
        if (curvature := dot(ascent.comm, step, change)) > 0:
            factor = curvature / dot(ascent.comm, step, first_hessian @ step)
        ascent.accept(trial)


def _along(ascent: Ascent, step: Array) -> Iterate | None:
    """Return a better iterate on the projection of a ray into the bounds, if one is found."""
    here = ascent.best
    found = None
    length = 1.0
    for _ in range(_SETTINGS.most_cuts):
        x = np.clip(here.x + length * step, ascent.lower, ascent.upper)
        promised = ascent.inner(here.gradient, x - here.x)
        try:
            trial = ascent.evaluate(x)
        except SolverError:
            trial = Iterate(x, -np.inf, here.gradient, np.inf)
        gain = trial.value - here.value
        if found and trial.value <= found.value:
            break
        if gain > _SETTINGS.sufficient_gain * promised > 0:
            found = trial
            # Beside a saddle the value curves upwards, which a concave model would leave only slowly.
            if length < 1 or ascent.inner(trial.gradient, x - here.x) < _SETTINGS.kept_slope * promised:
                break
            length *= _SETTINGS.growth
        elif found or promised <= 0:
            break
        else:
            length *= float(np.clip(promised / (2 * (promised - gain)), *_SETTINGS.cuts))
    return found


def top_within_bounds(hessian: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Return the x within the bounds that maximises gradient · x − x · hessian x / 2, by projected Newton steps."""
    x = np.zeros(len(gradient))
    for _ in range(_SETTINGS.most_rounds):
        slope = gradient - hessian @ x
        step = slope
        is_free = np.ones(len(x), dtype=bool)
        # What the slope, and then the step, would push out of the bounds stays where it is.
        while step is slope or (is_free & np.where(step > 0, x >= upper, x <= lower)).any():
            is_free &= ~np.where(step > 0, x >= upper, x <= lower)
            step = np.zeros(len(x))
            step[is_free] = np.linalg.solve(hessian[np.ix_(is_free, is_free)], slope[is_free])
        for length in 0.5 ** np.arange(30):
            move = np.clip(x + length * step, lower, upper) - x
            gain = slope @ move - move @ hessian @ move / 2
            if gain >= _SETTINGS.sufficient_gain * (slope @ move) >= 0:
                break
        x = np.clip(x + move, lower, upper)
        if gain <= _SETTINGS.model_tolerance * (gradient @ x):
            break
    return x
