"""Folds, branch points, Hopf points and corners along a branch, and the side branches at its branch points."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise, product

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import FIRST_STEP, Branch, Point, Tracer

#: Special points closer than this in arclength count as one. Their place is then interpolated,
#: because Newton's method is singular at a branch point itself.
_BRACKET = 4e-4
#: The corner of an inequality is placed to within this arclength.
_CORNER = 2e-7
#: A branch whose parameter moves by less than this share of the arclength has no direction that could turn.
_UPRIGHT = 1e-6


def _reverses(a: Point, b: Point) -> bool:
    return bool((a.tangent[-1] > 0) != (b.tangent[-1] > 0))


def _crossing(a: Point, b: Point) -> float:
    """Return the share of the way from `a` to `b` at which their difference is expected to arise."""
    if _reverses(a, b):
        before = abs(a.tangent[-1])
        after = abs(b.tangent[-1])
    else:
        before = abs(a.critical.real)
        after = abs(b.critical.real)
    return float(before / (before + after))


def special_points(tracer: Tracer, a: Point, b: Point) -> list[Point]:
    """Return all points between `a` and `b` at which the index, the direction or the limits that bind change."""
    changed = tracer.binding(a.state) ^ tracer.binding(b.state)
    if not changed:
        return _bifurcations(tracer, a, b)
    from scipy.optimize import brentq

    length = tracer.norm(b.state - a.state)
    chord = (b.state - a.state) / length
    states = {0.0: a.state, 1.0: b.state}

    def excess(share: float, key: str) -> float:
        if share not in states:
            below = max(known for known in states if known < share)
            above = min(known for known in states if known > share)
            guess = states[below] + (states[above] - states[below]) * (share - below) / (above - below)
            states[share], _ = tracer.correct(guess, chord)
        return tracer.problem.corners(states[share][:-1], tracer.parameter(states[share]))[key]

    first = min(brentq(excess, 0.0, 1.0, args=(key,), xtol=_CORNER / length) for key in sorted(changed))
    # A barrier rounds the corner, so its two sides are looked at from a little way off.
    before, after = (_beside(tracer, states[first], end, chord) for end in (a, b))
    corner = replace(before, state=states[first], multiplicity=1)
    binding = tracer.binding(after.state)
    limits = sorted(key for key in binding ^ tracer.binding(before.state) if not key.startswith("controls."))
    points = [replace(corner, kind="limit", limit=key, binds=key in binding) for key in limits]
    points += [replace(corner, kind="fold")] * _turns(before, after)
    return [*_bifurcations(tracer, a, before), *points, *(special_points(tracer, after, b) if after is not b else ())]


def _beside(tracer: Tracer, corner: Array, end: Point, chord: Array) -> Point:
    """Return the point a little way from a corner towards `end`."""
    distance = tracer.norm(end.state - corner)
    if distance <= _BRACKET:
        return end
    state, _ = tracer.correct(corner + (end.state - corner) * _BRACKET / distance, chord)
    return tracer.examine(state, chord)


def _turns(a: Point, b: Point) -> bool:
    slopes = np.array([a.tangent[-1], b.tangent[-1]])
    return bool(slopes.prod() < 0 and abs(slopes).min() > _UPRIGHT)


def _bifurcations(tracer: Tracer, a: Point, b: Point) -> list[Point]:
    """Return those on a smooth stretch of a branch."""
    is_upright = min(abs(a.tangent[-1]), abs(b.tangent[-1])) < _UPRIGHT and bool(tracer.binding(a.state))
    crossings = tracer.crossings(a, b)
    if not (crossings or _reverses(a, b)) or is_upright:
        return []
    length = tracer.norm(b.state - a.state)
    share = _crossing(a, b)
    if length <= _BRACKET:
        found = _classified(tracer, a, b, share)
        return [found] * _is_certain(tracer, found.kind, a, b)
    margin = max(0.06, 0.3 * _BRACKET / length)
    shares = [s for s in (share - margin, share + margin) if margin / 3 < s < 1 - margin / 3]
    if crossings > 1 or not shares:
        shares = [0.5]
    chord = (b.state - a.state) / length
    inner = []
    for s in shares:
        state, _ = tracer.correct(tracer.interpolate(a, b, s), chord)
        inner.append(tracer.examine(state, chord))
    return [p for ends in pairwise([a, *inner, b]) for p in _bifurcations(tracer, *ends)]


def _is_certain(tracer: Tracer, kind: str, a: Point, b: Point) -> bool:
    """Return whether a special point is one. Without a defect, a count may also change far from the imaginary axis."""
    problem = tracer.problem
    if problem.has_spectrum or kind == "fold":
        return True
    if problem.compares_eigenvalues:
        return a.critical.real * b.critical.real <= 0
    return kind == "hopf"


def _classified(tracer: Tracer, a: Point, b: Point, share: float) -> Point:
    crossings = tracer.crossings(a, b)
    if _reverses(a, b):
        # Seen from its side branch a pitchfork turns too, but no eigenvalue crosses.
        kind = "fold" if crossings % 2 or not tracer.problem.has_spectrum else "branch"
    else:
        oscillates = all(abs(p.critical.imag) > 10 * abs(p.critical.real) for p in (a, b))
        kind = "hopf" if oscillates else "branch"
    chord = (b.state - a.state) / tracer.norm(b.state - a.state)
    multiplicity = max(1, crossings // 2 if kind == "hopf" else crossings)
    critical = complex(0, abs(a.critical.imag) + abs(b.critical.imag)) / 2
    state = tracer.interpolate(a, b, share)
    return Point(state, chord, min(a.index, b.index), critical, kind, multiplicity)


def side_branches(tracer: Tracer, parent: Branch, point: Point) -> Iterator[Branch]:
    """Yield the first step of each half-branch that leaves `parent` at the branch point `point`."""
    p = tracer.parameter(point.state)
    if point.multiplicity > 1:
        journal.note(
            f"The kernel at {p:.7g} has {point.multiplicity} dimensions. Its axes and their "
            "diagonals were tried; other side branches may exist."
        )
    started: list[Array] = []
    for direction in _directions(tracer, point):
        for heading in (direction, -direction):
            first = _step_aside(tracer, parent, point, heading)
            if first is None:
                journal.note(f"No side branch was found in one direction at {p:.7g}.")
            elif all(tracer.inner(first.tangent, other) < 0.98 for other in started):
                started.append(first.tangent)
                yield Branch([first])


def _directions(tracer: Tracer, point: Point) -> list[Array]:
    spectrum = tracer.problem.spectrum(point.x, tracer.parameter(point.state), vectors=True)
    assert spectrum.vectors is not None
    basis = [point.tangent]
    for i in np.argsort(abs(spectrum.values))[: point.multiplicity]:
        vector = np.append(spectrum.vectors[i], 0.0)
        for earlier in basis:
            vector = vector - tracer.inner(vector, earlier) * earlier
        basis.append(vector / tracer.norm(vector))
    axes = _localised(tracer, basis[1:]) if len(basis) == 3 else basis[1:]
    return axes + [(a + sign * b) / np.sqrt(2) for a, b in combinations(axes, 2) for sign in (1, -1)]


def _localised(tracer: Tracer, plane: list[Array]) -> list[Array]:
    """Return the axes of a two-dimensional kernel along its flattest mode, where symmetric branches lie."""

    def turned(angle: float) -> Array:
        return np.cos(angle) * plane[0] + np.sin(angle) * plane[1]

    angles = np.linspace(0, np.pi, 180, endpoint=False)
    best = min(angles, key=lambda angle: largest(tracer.comm, abs(turned(angle)[:-1])))
    return [turned(best), turned(best + np.pi / 2)]


def _step_aside(tracer: Tracer, parent: Branch, point: Point, heading: Array) -> Point | None:
    # At the point itself the rest of a larger kernel is singular, so the guess is moved off it.
    offsets = (1.0, -1.0, 0.0) if point.multiplicity > 1 else (0.0,)
    for step, offset in product((FIRST_STEP / 2, FIRST_STEP / 10, 2 * FIRST_STEP), offsets):
        try:
            state, _ = tracer.correct(point.state + step * (heading + offset * point.tangent), heading)
            apart = min(tracer.distance(state, a, b) for a, b in pairwise(parent.points))
            near = tracer.norm(state - point.state) < 10 * step
            if apart > step / 3 and near and 0 < state[-1] < 1:
                return tracer.examine(state, heading)
        except SolverError:
            continue
    return None
