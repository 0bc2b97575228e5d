"""Curves of folds, branch points and Hopf points in two parameters, with their cusps.

The solutions of F(x, p, q) = 0 are a surface, on which a test function σ vanishes along the curve: the slope dp/ds of
the branch at a fold, and else the real part of the critical eigenvalue. A step goes along the secant of the curve, and
then across it on the surface, by the secant method on σ. The last of those steps is interpolated, so no system is
solved at the singular point itself.
"""

import functools
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.numerics.parallel import Array, dot
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Point, Tracer


@dataclass(frozen=True)
class CurveSettings:
    """How a curve is followed. Lengths are those of the branch, with both ranges scaled to one."""

    first_step: float = 0.02
    longest_step: float = 0.1
    shortest_step: float = 1e-4
    most_points: int = 200
    #: The first secant across the curve has this length. It is interpolated once its root is within `placed`.
    aside: float = 1e-3
    placed: float = 3e-5
    most_secants: int = 8
    most_newton_steps: int = 10
    #: The step of the differences in the parameters.
    difference: float = 1e-6
    #: A cusp is placed by so many parabolas.
    parabolas: int = 4


_SETTINGS = CurveSettings()


class CurvePoint(NamedTuple):
    #: The unknowns and then both scaled parameters, and the direction across the curve.
    state: Array
    across: Array
    #: The branch's tangent at a fold, and else the critical eigenvalue.
    heading: Array
    critical: complex
    is_cusp: bool = False


@dataclass
class Curve:
    kind: str
    points: list[CurvePoint] = field(default_factory=list)
    #: Why it ended: "range", "steps" or "stalled".
    ended: str = ""


class CurveTracer:
    """Follows special points of a tracer's branch while the parameter `name` stays between `start` and `end`."""

    def __init__(self, tracer: Tracer, name: str, start: float, end: float) -> None:
        self.tracer = tracer
        self.start = start
        self.end = end

        @functools.lru_cache(maxsize=4)
        def tracer_at(level: float) -> Tracer:
            return Tracer(tracer.problem.with_parameter(name, start + level * (end - start)), tracer.start, tracer.end)

        self.tracer_at = tracer_at

    def parameters(self, state: Array) -> tuple[float, float]:
        second = self.end if state[-1] == 1 else self.start + float(state[-1]) * (self.end - self.start)
        return self.tracer.parameter(state[:-1]), second

    def _inner(self, a: Array, b: Array) -> float:
        return self.tracer.inner(a[:-1], b[:-1]) + float(a[-1] * b[-1])

    def _unit(self, vector: Array) -> Array:
        return np.asarray(vector / np.sqrt(self._inner(vector, vector)))

    def _axis(self, like: Array, index: int) -> Array:
        axis = np.zeros_like(like)
        axis[index] = 1.0
        return axis

    def _residual(self, state: Array) -> Array:
        return self.tracer_at(float(state[-1])).problem.residual(state[:-2], self.tracer.parameter(state[:-1]))

    def _on_surface(self, guess: Array, normals: Sequence[Array]) -> Array:
        """Return the solution that lies beside `guess` across both normals, by Newton's method."""
        state = guess
        for _ in range(_SETTINGS.most_newton_steps):
            journal.poll(self.tracer.comm)
            rows = self._residual(state)
            norm = np.sqrt(dot(self.tracer.comm, rows, rows))
            if norm <= self.tracer.problem.tolerance:
                return state
            if not np.isfinite(norm):
                break
            journal.WORK["newton_steps"] += 1
            problem = self.tracer_at(float(state[-1])).problem
            responses = []
            with closing(problem.linearise(state[:-2], self.tracer.parameter(state[:-1]))) as jacobian:
                step = np.append(-jacobian.solve(rows, 1e-8), [0.0, 0.0])
                for index in (-2, -1):
                    response = self._axis(state, index)
                    inwards = _SETTINGS.difference * (1 if state[index] < 0.5 else -1)
                    column = (self._residual(state + inwards * response) - rows) / inwards
                    response[:-2] = -jacobian.solve(column, 1e-8)
                    responses.append(response)
            matrix = [[self._inner(normal, response) for response in responses] for normal in normals]
            missed = [self._inner(normal, guess - state - step) for normal in normals]
            state = state + step + np.linalg.solve(matrix, missed) @ np.array(responses)
        raise SolverError("the corrector did not reach the surface of solutions")

    def _tested(self, kind: str, state: Array, near: CurvePoint) -> tuple[float, CurvePoint]:
        """Return the test function, and the point with what the next test starts from."""
        tracer = self.tracer_at(float(state[-1]))
        if kind == "fold":
            tangent = tracer.tangent(state[:-1], near.heading)
            return float(tangent[-1]), near._replace(state=state, heading=tangent)
        values = tracer.problem.spectrum(state[:-2], tracer.parameter(state[:-1])).values
        values = values[(values.imag > 0) if kind == "hopf" else (values.imag == 0)]
        if not len(values):
            raise SolverError("the critical eigenvalue is lost")
        critical = complex(values[np.argmin(abs(values - 1j * near.critical.imag))])
        return critical.real, near._replace(state=state, critical=critical)

    def _placed(self, kind: str, guess: Array, along: Array, near: CurvePoint, reach: float) -> CurvePoint:
        """Return the curve's point in the plane through `guess` across `along`."""
        across = self._unit(near.across - self._inner(near.across, along) * along)

        def at(offset: float) -> tuple[float, CurvePoint]:
            return self._tested(kind, self._on_surface(guess + offset * across, [along, across]), near)

        offsets = [-_SETTINGS.aside / 2, _SETTINGS.aside / 2]
        found = [at(offset) for offset in offsets]
        direction = self._unit(found[1][1].state - found[0][1].state)
        for _ in range(_SETTINGS.most_secants):
            (first, one), (second, other) = found
            share = first / (first - second) if first != second else np.inf
            root = offsets[0] + share * (offsets[1] - offsets[0])
            if not abs(root) < reach + _SETTINGS.aside:
                break
            if abs(root - offsets[1]) < _SETTINGS.placed:
                state = one.state + share * (other.state - one.state)
                return other._replace(state=state, across=direction, is_cusp=False)
            # The next point lies just beside the root, where the equations are still regular.
            offsets = [offsets[1], root + _SETTINGS.placed / 3]
            found = [found[1], at(offsets[1])]
        raise SolverError("the special point was lost")

    def follow(self, origin: Point) -> Curve:
        """Return the curve through a special point of the branch, towards the second parameter's other end."""
        state = np.append(origin.state, 0.0)
        point = CurvePoint(state, np.append(origin.tangent, 0.0), origin.tangent, origin.critical)
        curve = Curve(origin.kind, [point])
        along = self._axis(state, -1)
        step = _SETTINGS.first_step
        while not curve.ended:
            last = curve.points[-1]
            try:
                point = self._advanced(curve.kind, last, along, step, is_first=len(curve.points) == 1)
            except (SolverError, InputError, np.linalg.LinAlgError):
                step /= 2
                curve.ended = "stalled" if step < _SETTINGS.shortest_step else ""
                continue
            curve.points.append(point)
            if curve.kind == "fold" and len(curve.points) > 2:
                with suppress(SolverError):
                    self._add_cusp(curve)
            along = self._unit(point.state - last.state)
            step = min(1.5 * step, _SETTINGS.longest_step)
            journal.say(f"{curve.kind} curve: point {len(curve.points)}", routine=True)
            if np.isin(point.state[-2:], (0.0, 1.0)).any():
                curve.ended = "range"
            elif len(curve.points) >= _SETTINGS.most_points:
                curve.ended = "steps"
        return curve

    def _advanced(self, kind: str, last: CurvePoint, along: Array, step: float, is_first: bool) -> CurvePoint:
        guess = last.state + step * along
        # The first step knows no secant, so the curve may lie far to its side.
        reach = _SETTINGS.longest_step if is_first else step / 3
        point = last._replace(state=guess)
        if np.all((guess[-2:] > 0) & (guess[-2:] < 1)):
            point = self._placed(kind, guess, along, last, reach)
        change = point.state - last.state
        exits = [
            ((float(point.state[index] >= 1) - last.state[index]) / change[index], index)
            for index in (-2, -1)
            if not 0 < point.state[index] < 1
        ]
        if not exits:
            return point
        share, index = min(exits)
        landed = self._placed(kind, last.state + share * change, self._axis(guess, index), last, 3 * reach)
        landed.state[index] = float(point.state[index] >= 1)
        return landed

    def _add_cusp(self, curve: Curve) -> None:
        """If the parameters have just turned back, put the point where they stand still among the last three."""
        points = curve.points[-3:]
        before, after = np.diff([point.state[-2:] for point in points], axis=0)
        if before @ after >= 0 or any(point.is_cusp for point in curve.points[-4:]):
            return
        along = self._unit(points[2].state - points[0].state)

        def place(point: CurvePoint) -> float:
            return self._inner(point.state - curve.points[-2].state, along)

        def height(point: CurvePoint) -> float:
            return float(point.state[-2:] @ before)

        for _ in range(_SETTINGS.parabolas):
            places = [place(point) for point in points]
            curvature, slope, _ = np.polyfit(places, [height(point) for point in points], 2)
            vertex = -slope / (2 * curvature)
            nearest = points[int(np.argmin(abs(np.subtract(places, vertex))))]
            if abs(vertex - place(nearest)) < _SETTINGS.shortest_step:
                break
            guess = nearest.state + (vertex - place(nearest)) * along
            points = sorted([*points, self._placed("fold", guess, along, nearest, _SETTINGS.longest_step)], key=height)[
                1:
            ]
        cusp = max(points, key=height)._replace(is_cusp=True)
        curve.points[-3:] = sorted([*curve.points[-3:], cusp], key=place)
