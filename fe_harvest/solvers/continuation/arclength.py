"""Pseudo-arclength continuation of F(x, p) = 0, for any problem that can linearise itself."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, dot
from fe_harvest.solvers.continuation.systems import ParametrisedSystem, net_crossings

FIRST_STEP = 0.02
LONGEST_STEP = 0.12
SHORTEST_STEP = 1e-7


@dataclass(frozen=True)
class CornerSettings:
    """How a branch is followed round a turn."""

    #: The cosine of the largest turn in one step. Sharper turns risk a jump to another branch.
    straight: float = 0.97
    #: Steps that have shrunk to this length have met a corner.
    cornered: float = 1e-5
    #: It is leapt by one of these steps, in the parameter alone.
    leaps: tuple[float, float] = (3e-4, 3e-3)
    #: A step over the corner of a known inequality may end so many times its length from where it aimed.
    detour: float = 2.0


_SETTINGS = CornerSettings()


@dataclass
class Point:
    """A solution. `state` and `tangent` hold x, then the scaled parameter on every rank."""

    state: Array
    tangent: Array
    index: int = 0
    #: The eigenvalue nearest the imaginary axis.
    critical: complex = 1.0
    #: "fold", "branch" or "hopf" at a special point, or "limit" where one starts or stops binding.
    kind: str = ""
    multiplicity: int = 0
    #: At a "limit": its key in the case, and whether it binds from here on.
    limit: str = ""
    binds: bool = False
    #: The eigenvalues near the imaginary axis. A checkpoint does not keep them.
    eigenvalues: Array | None = None

    @property
    def x(self) -> Array:
        return self.state[:-1]


@dataclass
class Branch:
    points: list[Point] = field(default_factory=list)
    step: float = FIRST_STEP
    #: Why it ended: "range", "loop", "limit", "steps" or "stalled". Empty while it is being followed.
    ended: str = ""


class _Bordered:
    """The Jacobian with the parameter's column and the arclength row, by block elimination."""

    def __init__(self, tracer: "Tracer", state: Array, normal: Array) -> None:
        self.tracer = tracer
        self.normal = normal
        x = state[:-1]
        p = tracer.parameter(state)
        # Differences inwards, since the model may mean nothing beyond the range.
        h = 1e-5 * min(tracer.span, max(abs(p), 1e-3 * tracer.span))
        h = h if p - tracer.low < tracer.high - p else -h
        far, near, here = (tracer.problem.residual(x, p + i * h) for i in (2, 1, 0))
        self.column = (4 * near - 3 * here - far) / (2 * h) * tracer.span
        self.jacobian = tracer.problem.linearise(x, p)
        try:
            self.response = np.append(-self.jacobian.solve(self.column, 1e-6), 1.0)
        except SolverError:
            self.close()
            raise

    def apply(self, packed: Array) -> Array:
        step = self.tracer.unpack(packed)
        top = self.jacobian.apply(step[:-1]) + self.column * step[-1]
        return self.tracer.pack(np.append(top, self.tracer.inner(self.normal, step)))

    def solve(self, packed: Array, rtol: float = 1e-10) -> Array:
        b = self.tracer.unpack(packed)
        inner = self.tracer.inner
        step = np.append(self.jacobian.solve(b[:-1], min(rtol, 1e-5)), 0.0)
        along = (b[-1] - inner(self.normal, step)) / inner(self.normal, self.response)
        return self.tracer.pack(step + along * self.response)

    def close(self) -> None:
        self.jacobian.close()


class Tracer:
    """Follows branches of `problem` while the parameter stays between `start` and `end`."""

    def __init__(self, problem: ParametrisedSystem, start: float, end: float) -> None:
        self.problem = problem
        self.start = start
        self.end = end
        self.comm = problem.comm
        self.low = min(start, end)
        self.high = max(start, end)
        self.span = self.high - self.low

    def parameter(self, state: Array) -> float:
        return self.high if state[-1] == 1 else self.low + float(state[-1]) * self.span

    def inner(self, a: Array, b: Array) -> float:
        return dot(self.comm, self.problem.weights * a[:-1], b[:-1]) + float(a[-1] * b[-1])

    def norm(self, a: Array) -> float:
        return float(np.sqrt(self.inner(a, a)))

    def pack(self, state: Array) -> Array:
        """Return the SNES vector, in which rank 0 alone holds the parameter."""
        return state if self.comm.rank == 0 else state[:-1]

    def unpack(self, packed: Array) -> Array:
        last = self.comm.bcast(packed[-1] if self.comm.rank == 0 else None)
        return packed if self.comm.rank == 0 else np.append(packed, last)

    def begin(self, x: Array, p: float, direction: float) -> Branch:
        state = np.append(x, (p - self.low) / self.span)
        heading = np.append(np.zeros_like(x), np.sign(direction))
        return Branch([self.examine(state, heading)])

    def correct(self, guess: Array, normal: Array) -> tuple[Array, int]:
        """Return the solution in the plane through `guess` across `normal`, and Newton's step count."""

        def residual(packed: Array) -> Array:
            state = self.unpack(packed)
            top = self.problem.residual(state[:-1], self.parameter(state))
            return self.pack(np.append(top, self.inner(normal, state - guess)))

        root, steps = self.problem.root(
            residual, lambda packed: _Bordered(self, self.unpack(packed), normal), self.pack(guess), most_steps=8
        )
        return self.unpack(root), steps

    def land(self, guess: Array, level: float) -> Array:
        """Return the solution near `guess` at exactly the scaled parameter `level`."""
        p = self.parameter(np.array([level]))
        problem = self.problem
        x, _ = problem.root(lambda x: problem.residual(x, p), lambda x: problem.linearise(x, p), guess[:-1], 10)
        return np.append(x, level)

    def tangent(self, state: Array, heading: Array) -> Array:
        with closing(_Bordered(self, state, heading)) as bordered:
            tangent = bordered.response / self.norm(bordered.response)
        return tangent if self.inner(tangent, heading) >= 0 else -tangent

    def examine(self, state: Array, heading: Array, tangent: Array | None = None) -> Point:
        tangent = self.tangent(state, heading) if tangent is None else tangent
        spectrum = self.problem.spectrum(state[:-1], self.parameter(state))
        critical = min(spectrum.values, key=lambda value: abs(value.real), default=1.0)
        return Point(state, tangent, spectrum.index, complex(critical), eigenvalues=spectrum.values)

    def crossings(self, a: Point, b: Point) -> int:
        """Return how many eigenvalues cross the imaginary axis between two points, net of those that cross back."""
        if not self.problem.compares_eigenvalues:
            return abs(a.index - b.index)
        for point in (a, b):
            if point.eigenvalues is None:
                point.eigenvalues = self.problem.spectrum(point.x, self.parameter(point.state)).values
        return net_crossings(np.asarray(a.eigenvalues), np.asarray(b.eigenvalues))

    def binding(self, state: Array) -> set[str]:
        """Return the keys of the inequalities that bind."""
        return {key for key, excess in self.problem.corners(state[:-1], self.parameter(state)).items() if excess > 0}

    def follow(
        self,
        branch: Branch,
        between: Callable[["Tracer", Point, Point], list[Point]],
        most_points: int = 500,
    ) -> Iterator[Point]:
        """Extend `branch` to its end, yielding after each step. `between` finds special points."""
        while not branch.ended:
            last = branch.points[-1]
            try:
                leaps = _SETTINGS.cornered / 2 <= branch.step < _SETTINGS.cornered and abs(last.tangent[-1]) > 0.05
                point, steps = self._leap(last) if leaps else self._advance(last, branch.step)
                special = between(self, last, point)
                branch.step = _SETTINGS.leaps[-1] if leaps else branch.step
            except SolverError:
                branch.step /= 2
                branch.ended = "stalled" if branch.step < SHORTEST_STEP else ""
                continue
            branch.points += [*special, point]
            if steps <= 4 and self.inner(last.tangent, point.tangent) > 0.99:
                longest = LONGEST_STEP * max(1.0, self.norm(point.state) / 2)
                branch.step = min(1.5 * branch.step, longest)
            if point.state[-1] in (0.0, 1.0):
                branch.ended = "range"
            elif self.problem.unmet(point.x, self.parameter(point.state)):
                branch.ended = "limit"
            elif len(branch.points) > 8 and self._closes(branch.points[0], last, point):
                branch.ended = "loop"
            elif len(branch.points) > 20 and self.norm(point.state - branch.points[-20].state) < 2e-3:
                branch.ended = "stalled"
            elif len(branch.points) >= most_points:
                branch.ended = "steps"
            yield point

    def _advance(self, last: Point, step: float) -> tuple[Point, int]:
        guess = last.state + step * last.tangent
        steps = 0
        state = guess
        if 0 < guess[-1] < 1:
            state, steps = self.correct(guess, last.tangent)
        if not 0 < state[-1] < 1:
            level = float(state[-1] >= 1)
            if state[-1] == last.state[-1]:
                raise SolverError("the branch runs along the edge of the range")
            share = (level - last.state[-1]) / (state[-1] - last.state[-1])
            guess = last.state + share * (state - last.state)
            state = self.land(guess, level)
        if self.binding(state) != self.binding(last.state) and self.norm(state - guess) < _SETTINGS.detour * step:
            return self.examine(state, state - last.state), steps
        # A bound that becomes active puts a true corner in the branch: short steps may turn it.
        corner = step < 1e-4
        if self.norm(state - guess) > (10 if corner else 0.25) * step:
            raise SolverError("the corrector left the branch")
        tangent = self.tangent(state, last.tangent)
        if self.inner(tangent, last.tangent) < _SETTINGS.straight and not corner:
            raise SolverError("the branch turns too sharply for this step")
        return self.examine(state, tangent, tangent), steps

    def _leap(self, last: Point) -> tuple[Point, int]:
        """An effort that reaches its bound everywhere at once makes a corner that Newton's method circles."""
        forward = np.append(np.zeros_like(last.x), np.sign(last.tangent[-1]))
        for leap in _SETTINGS.leaps:
            with suppress(SolverError):
                state = self.land(last.state, float(np.clip(last.state[-1] + leap * forward[-1], 0, 1)))
                if self.norm(state - last.state) < 3 * leap / abs(last.tangent[-1]):
                    return self.examine(state, forward), 0
        raise SolverError("no leap stays on the branch")

    def _closes(self, first: Point, a: Point, b: Point) -> bool:
        passes = self.distance(first.state, a, b) < 0.05 * self.norm(b.state - a.state)
        return passes and self.inner(first.tangent, b.tangent) > 0.8

    def distance(self, state: Array, a: Point, b: Point) -> float:
        """Return the distance from `state` to the chord between two points."""
        chord = b.state - a.state
        share = self.inner(state - a.state, chord) / max(self.inner(chord, chord), 1e-300)
        return self.norm(a.state + np.clip(share, 0, 1) * chord - state)

    def interpolate(self, a: Point, b: Point, s: float) -> Array:
        """Return the cubic through two points and their tangents, at the share `s` of the way."""
        length = self.norm(b.state - a.state)
        blend = s * s * (3 - 2 * s)
        bend = length * s * (1 - s) * ((1 - s) * a.tangent - s * b.tangent)
        return (1 - blend) * a.state + blend * b.state + bend
