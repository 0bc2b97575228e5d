"""A primal-dual interior-point method with a filter line search.

Each inequality g ≥ 0 has a slack s and a multiplier z. Newton's method is applied to

    the optimality system,   g − s = 0,   z s = barrier,

while the barrier falls. The barrier's updates, the filter and its watchdog follow Wächter and Biegler (2006). The
filter has the error of optimality as a third entry, since a game has no objective and a discounted one is blind to late
times. The Hessian is regularised by Chiang and Zavala's (2016) test of curvature, which needs no inertia and so suits
iterative linear solvers.

A step is first tried with each slack projected on its own, so that one node does not hold up all others. Such steps are
taken on trust while the filter accepts one of every few. After that they are shortened as a whole and must improve.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fe_harvest.errors import SolverError
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class InteriorPointSettings:
    """Barriers and errors are shares of the profit in play."""

    #: A large first barrier forgets a poor guess, and a small one makes use of a good one.
    first_barrier: float
    #: The first weight of a penalty on changing the unknowns. It makes the first steps a gradient ascent.
    regularisation: float = 0.0
    #: Whether each step is checked to lead uphill, which costs a second linear solve.
    ascends: bool = False
    most_steps: int = 80
    #: Whether it starts from a policy alone, without costates.
    is_guess: bool = False
    #: The barrier falls once the error is below this many times itself, and below `rough_error`.
    centred: float = 10.0
    rough_error: float = 0.03
    #: It then falls to the lesser of this share of itself and this power of itself.
    fall: float = 0.15
    power: float = 1.4
    #: A solution at a barrier below this is acceptable, if the next is not reached within `acceptable_steps`.
    acceptable_barrier: float = 3e-6
    acceptable_steps: int = 20
    #: The regularisation changes by this factor, within `regularisations`. Below that range it is dropped.
    regularisation_factor: float = 4.0
    regularisations: tuple[float, float] = (1e-4, 1e8)
    #: A step must improve an entry of the filter by this share of the error.
    filter_margin: float = 1e-2
    #: The watchdog lets so many steps in a row pass that the filter refuses. At `most_refused` the method has stalled.
    watchdog_steps: int = 6
    most_refused: int = 24
    #: No step may multiply the infeasibility by more than this.
    most_worsening: float = 10.0
    most_halvings: int = 12


class Measures(NamedTuple):
    """What the filter knows of a point. Less is better in each."""

    #: The norm of the residual of the state equations.
    infeasibility: float
    #: The norm of the residual of all equations.
    error: float
    #: Minus the objective with the barrier's terms. It is 0 where there is no objective.
    loss: float

    def improves_on(self, other: "Measures", margin: float = 0.0) -> bool:
        """Return whether one of the three is less than the other's, by this share of the other's error."""
        return (
            self.infeasibility < other.infeasibility - margin * other.error
            or self.error < (1 - margin) * other.error
            or self.loss < other.loss - margin * other.error**2
        )


class BarrierProblem[X, D](Protocol):
    """An optimality system with inequalities, whose points are X and whose directions are D."""

    def at_barrier(self, point: X, barrier: float) -> X:
        """Set the barrier for all that follows, and return the point as it is measured under it."""

    def measures(self, point: X) -> Measures: ...

    @property
    def least_error(self) -> float:
        """The error that rounding leaves."""

    def direction(self, point: X, regularisation: float, ascends: bool) -> D | None:
        """Return Newton's step. If it must be one that `ascends` and is not known to, return None."""

    def trusted_length(self, point: X, direction: D) -> float:
        """Return the share of the step, up to 1, over which the linearisation is trusted."""

    def longest_length(self, point: X, direction: D, projects: bool) -> float:
        """Return the share of the step, up to 1, that keeps inside the inequalities, unless a projection mends them."""

    def moved(self, point: X, direction: D, length: float) -> X:
        """Return the point after this share of the step, with slacks and multipliers projected to stay positive."""


class Filter:
    """The measures of earlier iterates at one barrier. A point that none of them dominates is acceptable."""

    def __init__(self, margin: float) -> None:
        self._margin = margin
        self.entries: list[Measures] = []
        #: How many iterates it has refused since it last accepted one.
        self.refused = 0

    def judge(self, iterate: Measures) -> None:
        """Make an entry of the iterate if it is acceptable, and count it as refused if not."""
        if all(iterate.improves_on(entry, self._margin) for entry in self.entries):
            self.entries.append(iterate)
            self.refused = 0
        else:
            self.refused += 1


class Progress(NamedTuple):
    """All that the method needs, beside its point, to go on from between two steps."""

    steps: int
    last_step: int
    barrier: float
    regularisation: float
    #: The filter's entries, and how many iterates it has refused.
    entries: Sequence[Sequence[float]]
    refused: int


class InteriorPoint[X, D]:
    """One run of the method. After a failure, `point` and `barrier` tell where it stood."""

    def __init__(self, problem: BarrierProblem[X, D], start: X, settings: InteriorPointSettings) -> None:
        """The start is centred for the settings' first barrier."""
        self.problem = problem
        self.settings = settings
        self.point = start
        self.barrier = settings.first_barrier
        self._regularisation = settings.regularisation
        self._filter = Filter(settings.filter_margin)
        self._steps = 0
        self._last_step = settings.most_steps

    @property
    def progress(self) -> Progress:
        entries = tuple(self._filter.entries)
        return Progress(self._steps, self._last_step, self.barrier, self._regularisation, entries, self._filter.refused)

    def resume(self, point: X, progress: Progress) -> None:
        """Go on from where another run of the method stood. The problem must be at that barrier."""
        self._steps = progress.steps
        self._last_step = progress.last_step
        self.barrier = progress.barrier
        self._regularisation = progress.regularisation
        self._filter.entries = [Measures(*entry) for entry in progress.entries]
        self._filter.refused = progress.refused
        self.point = point

    def centres(self, last: float, watch: Callable[[X, float], None] | None = None) -> Iterator[X]:
        """Yield the solution at each barrier down to `last`. `watch` sees each iterate and its error."""
        settings = self.settings
        while True:
            steps = self._steps
            journal.poll()
            error = self.problem.measures(self.point).error
            if error <= max(min(settings.centred * self.barrier, settings.rough_error), self.problem.least_error):
                yield self.point
                if self.barrier <= last:
                    return
                if self.barrier <= settings.acceptable_barrier:
                    self._last_step = min(settings.most_steps, steps + settings.acceptable_steps)
                self._lower_barrier(last)
                continue
            if steps >= self._last_step:
                raise SolverError(
                    f"the interior-point method stopped after {steps} steps, "
                    f"at a barrier of {self.barrier:.0e} and a residual of {error:.1e}"
                )
            journal.say(f"interior point: step {steps}, barrier {self.barrier:.0e}, residual {error:.1e}", routine=True)
            if watch:
                watch(self.point, error)
            self._step()
            self._steps += 1

    def _lower_barrier(self, last: float) -> None:
        settings = self.settings
        self.barrier = max(last, min(settings.fall * self.barrier, self.barrier**settings.power))
        self.point = self.problem.at_barrier(self.point, self.barrier)
        self._filter = Filter(settings.filter_margin)

    def _step(self) -> None:
        journal.WORK["newton_steps"] += 1
        problem = self.problem
        here = problem.measures(self.point)
        self._filter.judge(here)
        if self._filter.refused > self.settings.most_refused:
            raise SolverError(f"the interior-point method stalled at a residual of {here.error:.1e}")
        while (direction := problem.direction(self.point, self._regularisation, self.settings.ascends)) is None:
            self._regularise_more()
        trusted = problem.trusted_length(self.point, direction)
        length = self._line_search(direction, trusted)
        # As in the method of Levenberg and Marquardt, the regularisation falls after a whole step.
        if trusted < 0.5:
            self._regularise_more()
        elif length > 0.9:
            self._regularise_less()

    def _line_search(self, direction: D, trusted: float) -> float:
        """Halve the step until it may be taken, and take it. Return the share of the whole step that it is."""
        settings = self.settings
        here = self.problem.measures(self.point)
        is_on_trust = self._filter.refused < settings.watchdog_steps or self._regularisation > 0
        length = min(trusted, self.problem.longest_length(self.point, direction, projects=is_on_trust))
        most_infeasibility = settings.most_worsening * max(here.infeasibility, settings.rough_error)
        for _ in range(settings.most_halvings):
            trial = self.problem.moved(self.point, direction, length)
            measures = self.problem.measures(trial)
            if measures.infeasibility < most_infeasibility and (is_on_trust or measures.improves_on(here)):
                self.point = trial
                return length
            length /= 2
        raise SolverError(f"the interior-point method found no step from a residual of {here.error:.1e}")

    def _regularise_more(self) -> None:
        least, most = self.settings.regularisations
        self._regularisation = self.settings.regularisation_factor * max(self._regularisation, least)
        if self._regularisation > most:
            raise SolverError("the interior-point method found no direction that leads uphill")

    def _regularise_less(self) -> None:
        if self._regularisation > self.settings.regularisations[0]:
            self._regularisation /= self.settings.regularisation_factor
        else:
            self._regularisation = 0.0
