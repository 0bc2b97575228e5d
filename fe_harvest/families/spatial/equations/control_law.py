"""The controls that maximise the Hamiltonian at each point, and how they respond to the other unknowns.

At each point u = argmax H(x, u) within its bounds. Off the bounds the margin H_u is zero, so ∂u/∂x = −H_uu⁻¹ H_ux,
and the Jacobian of the rates H_x gains −H_xu H_uu⁻¹ H_ux. A control at a bound does not respond.
"""

from dataclasses import dataclass

import numpy as np

from fe_harvest.families.spatial.equations.hamiltonian import Entries, Hamiltonian
from fe_harvest.numerics.kernel import Numbers, Values
from fe_harvest.numerics.parallel import Array

type Bounds = list[tuple[Numbers, Numbers]]


@dataclass(frozen=True)
class ControlLawSettings:
    """How the Hamiltonian is maximised at each point."""

    #: Margins are taken this far inside a bound at zero, where a power law has no finite one.
    inside: float = 1e-100
    #: A control beyond this is running off to infinity.
    runaway: float = 1e40
    #: The search ends at this relative change in a Newton step, whose error is the square of it.
    newton_step: float = 1e-8
    #: It ends at this change in a bisection.
    bracket: float = 1e-14
    #: It ends at this change in a round through coupled controls.
    round: float = 1e-12
    most_steps: int = 200
    most_rounds: int = 60
    #: The relative rounding error of the Hamiltonian and of its Hessian.
    noise: float = 1e-13


_SETTINGS = ControlLawSettings()


def maximise(h: Hamiltonian, values: Values, bounds: Bounds, start: list[Array]) -> list[Array]:
    """Set the controls in `values` and return them. NaN marks a point without a maximum."""
    values.update(zip(h.efforts, start, strict=True))
    coupled = any(i != j for i, j in h.margins_by_efforts.keys)
    for _ in range(_SETTINGS.most_rounds):
        moving = np.zeros((), dtype=bool)
        for j, name in enumerate(h.efforts):
            before = values[name]
            values[name] = _maximise_one(h, j, values, *bounds[j])
            moving = moving | (abs(values[name] - before) > _SETTINGS.round * abs(before) + _SETTINGS.inside**2)
        if not coupled or not moving.any():
            return [values[name] for name in h.efforts]
        _joint_step(h, values, bounds)
    return [np.where(moving, np.nan, values[name]) for name in h.efforts]


def _maximise_one(h: Hamiltonian, j: int, values: Values, lower: Numbers, upper: Numbers) -> Array:
    """Apply Newton's method on the margin, kept inside a bracket of its change of sign."""
    name = h.efforts[j]
    start = values[h.efforts[j]]

    def margin_at(bound: Numbers, inward: float) -> Numbers:
        if np.all(np.isinf(bound)):
            return np.float64(inward)
        return h.margin_and_curvature[j]({**values, name: bound + inward * _SETTINGS.inside})[0]

    at_lower = np.broadcast_to(margin_at(lower, 1.0) <= 0, start.shape)
    at_upper = np.broadcast_to(margin_at(upper, -1.0) >= 0, start.shape)
    if np.any(at_lower & at_upper):
        low_wins = h.value({**values, name: lower})[0] >= h.value({**values, name: upper})[0]
        at_lower, at_upper = at_lower & (~at_upper | low_wins), at_upper & (~at_lower | ~low_wins)
    left, right = (np.broadcast_to(bound, start.shape).astype(float) for bound in (lower, upper))
    is_inside = (left < start) & (start < right)
    u = start if is_inside.all() else np.where(is_inside, start, _between(left, right, lower))
    converged = at_lower | at_upper
    for _ in range(_SETTINGS.most_steps):
        if converged.all():
            break
        margin, curvature = h.margin_and_curvature[j]({**values, name: u})
        left = np.where(margin > 0, u, left)
        right = np.where(margin < 0, u, right)
        newton = u - margin / curvature
        trusted = (curvature < 0) & (left <= newton) & (newton <= right) & (newton > lower) & (newton < upper)
        step = newton if (trusted | converged).all() else np.where(trusted, newton, _between(left, right, lower))
        step = np.where(np.isnan(margin) | (abs(step) > _SETTINGS.runaway), np.nan, step)
        tiny = np.where(trusted, _SETTINGS.newton_step, _SETTINGS.bracket) * abs(u) + _SETTINGS.inside
        has_moved = abs(step - u) > tiny
        u = np.where(converged, u, step)
        converged = converged | ~has_moved
    return np.where(at_lower, lower, np.where(at_upper, upper, np.where(converged, u, np.nan)))


def _between(left: Array, right: Array, lower: Numbers) -> Array:
    """Return a point that shrinks the bracket, by orders of magnitude while its scale is unknown."""
    middle = np.where(left == lower, left + (right - left) / 16, (left + right) / 2)
    upward = np.where(np.isinf(left), 0.0, left + np.maximum(1.0, 8 * abs(left)))
    downward = right - np.maximum(1.0, 8 * abs(right))
    return np.where(np.isinf(right), upward, np.where(np.isinf(left), downward, middle))


def _free(h: Hamiltonian, values: Values, bounds: Bounds) -> list[Array]:
    margin = 2 * _SETTINGS.inside
    return [(values[u] > low + margin) & (values[u] < high) for u, (low, high) in zip(h.efforts, bounds, strict=True)]


def _inverse_curvature(h: Hamiltonian, values: Values, free: list[Array]) -> Entries:
    """Return the inverse of H's Hessian in the controls that are off their bounds."""
    hessian = h.margins_by_efforts(values)
    if all(i == j for i, j in hessian):
        return {(i, j): np.where(free[i], 1 / entry, 0.0) for (i, j), entry in hessian.items()}
    count = len(free)
    dense = np.zeros((*free[0].shape, count, count))
    for (i, j), entry in hessian.items():
        dense[..., i, j] = np.where(free[i] & free[j], entry, 0.0)
    for i in range(count):
        dense[..., i, i] = np.where(free[i], dense[..., i, i] * (1 + _SETTINGS.noise), -1.0)
    dense[~(abs(np.linalg.det(dense)) > 0)] = -np.eye(count)
    inverse = np.linalg.inv(dense)
    return {(i, j): inverse[..., i, j] * (free[i] & free[j]) for i in range(count) for j in range(count)}


def _joint_step(h: Hamiltonian, values: Values, bounds: Bounds) -> None:
    """Take Newton's step in all free controls, where it helps: one at a time can zigzag for long."""
    free = _free(h, values, bounds)
    margins = [np.where(f, margin, 0.0) for f, margin in zip(free, h.margins(values), strict=True)]
    trial = dict(values)
    for (i, j), entry in _inverse_curvature(h, values, free).items():
        trial[h.efforts[i]] = trial[h.efforts[i]] - entry * margins[j]
    trial |= {u: np.clip(trial[u], *bounds[i]) for i, u in enumerate(h.efforts)}
    before = h.value(values)[0]
    better = h.value(trial)[0] >= before - _SETTINGS.noise * abs(before)
    values.update({u: np.where(better, trial[u], values[u]) for u in h.efforts})


def response(h: Hamiltonian, values: Values, bounds: Bounds) -> Entries:
    """Return what the controls' reaction adds to the rates' Jacobian, by implicit differentiation."""
    free = _free(h, values, bounds)
    mixed = {(u, f): np.where(free[u], entry, 0.0) for (u, f), entry in h.margins_by_columns(values).items()}
    effects = h.rates_by_efforts(values, mixed)
    added: Entries = {}
    for (i, j), inverse in _inverse_curvature(h, values, free).items():
        for row in (f for u, f in effects if u == i):
            for column in (f for u, f in mixed if u == j):
                added[row, column] = added.get((row, column), 0.0) - effects[i, row] * inverse * mixed[j, column]
    return added
