"""Maximising a dear function of a few variables, within a region that is cheap to test but unknown."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.parallel import Array

#: Gains below this share of the value are not sought, and the region's edge is placed to this share of a variable.
_GAIN, _EDGE = 1e-4, 0.01
#: A neighbour says little if it lies this share of the variable away, and this share of the value below.
_WIDE, _STEEP = 0.15, 0.03
#: A long step down goes to the first share of a variable. None takes more than the second share of it.
_DOWN, _FURTHEST_DOWN = 0.75, 0.33


def long_step_down(level: float, least: float) -> float:
    return max(_DOWN * level, least)


def coordinate_ascent(
    value_of: Callable[[Array], float],
    allowed: Callable[[Array], bool],
    x: Array,
    bounds: Array,
    unsought: Callable[[float], float] = lambda _: 0.0,
    is_too_high: bool = False,
    foresee: Callable[[Array, Array], None] | None = None,
) -> tuple[Array, float]:
    """Along one axis after another. `value_of` is asked only at the last point allowed, and may fail with −∞.

    `unsought` gives a gain that is not worth seeking from a value. If `x` is likely to be too high, each search
    begins with a long step down. `foresee` is told each point before its value is asked for, with the one that
    will follow if it is the best so far.
    """

    def least_gain(value: float) -> float:
        return max(_GAIN * abs(value), unsought(value))

    best, widths = value_of(x), 0.1 * abs(x)
    for attempt in range(6 if np.isfinite(best) else 0):
        before = best
        for axis in np.flatnonzero(widths).tolist():

            def at(level: float, origin: Array = x, axis: int = axis) -> Array:
                return np.where(np.arange(len(origin)) == axis, level, origin)

            known, ends = {x[axis]: best}, list(bounds[axis])
            lower = long_step_down(x[axis], ends[0])
            if is_too_high and not attempt and lower < x[axis] and allowed(at(lower)):
                known[lower] = value_of(at(lower))
            line = _Line(
                lambda t: value_of(at(t)), lambda t: allowed(at(t)), lambda s, t: foresee and foresee(at(s), at(t))
            )
            level, best = _along(line, known, widths[axis], ends, least_gain)
            x = at(level)
        if np.count_nonzero(widths) < 2 or best - before < 2 * least_gain(best):
            break
    return x, best


class _Line(NamedTuple):
    """The functions of `coordinate_ascent`, along one axis."""

    value_of: Callable[[float], float]
    allowed: Callable[[float], bool]
    foresee: Callable[[float, float], object]


def _along(
    line: _Line, values: dict[float, float], width: float, ends: list[float], least_gain: Callable[[float], float]
) -> tuple[float, float]:
    value_of, allowed, foresee = line
    for _ in range(12):
        here = max(values, key=values.__getitem__)
        trial = _next_trial(values, here, width, ends, least_gain(values[here]))
        if trial is None:
            break
        is_outwards = not min(values) < trial < max(values)
        if is_outwards and (following := _next_trial(values | {trial: values[here]}, trial, width, ends, np.inf)):
            foresee(trial, following)
        if not allowed(trial):
            inside, outside = here, trial
            while abs(outside - inside) > _EDGE * max(abs(inside), width):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if allowed(middle) else (inside, middle)
            # A long step may fail where short ones do not.
            if outside != trial or not allowed(trial):
                trial = ends[int(trial > here)] = inside
        if trial not in values:
            values[trial] = value_of(trial)
    return max(values.items(), key=lambda entry: entry[1])


def _next_trial(
    values: dict[float, float], here: float, width: float, ends: list[float], least_gain: float
) -> float | None:
    """Outwards until the best point has a neighbour on each side, then to the top of their parabola."""
    below = max((t for t in values if t < here), default=None)
    above = min((t for t in values if t > here), default=None)
    reach = max(width, 2 * (max(values) - min(values)))
    if above is None and here < ends[1]:
        return min(here + reach, ends[1])
    if below is None and here > ends[0]:
        # An effort near nothing earns nothing, which would say little about the top.
        return max(here - min(reach, max(width, _FURTHEST_DOWN * abs(here))), ends[0])
    if below is None or above is None or not np.isfinite(values[below] + values[above]):
        # At an end the top may lie just inside, and beside a failure just short of it.
        near = min((t for t in (below, above) if t is not None), key=values.__getitem__, default=here)
        if np.isfinite(values[near]):
            return here + np.sign(near - here) * width / 2 if abs(near - here) > width else None
        return (here + near) / 2 if abs(near - here) > _EDGE * max(abs(here), width) else None
    bend, slope, _ = np.polyfit([below - here, 0, above - here], [values[t] for t in (below, here, above)], 2)
    promising = bend < 0 and slope**2 / (-4 * bend) > least_gain
    if promising:
        return float(here - slope / (2 * bend))
    # A parabola through distant points may miss a top beside a cliff.
    far = max((below, above), key=lambda t: abs(t - here))
    is_wide = abs(far - here) > _WIDE * max(abs(here), width) and values[here] - values[far] > _STEEP * abs(
        values[here]
    )
    # Towards it, with short steps that double while they gain.
    size, last_step = max(abs(here), width), min(here - below, above - here)
    step = max(size * _WIDE / 3, min(2 * last_step * (last_step < _WIDE * size), abs(far - here) / 3))
    return here + np.sign(far - here) * step if is_wide else None
