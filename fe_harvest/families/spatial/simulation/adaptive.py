"""A simulation by collocation with adaptive time steps."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.simulation.collocation import Collocation, CollocationStep, Policy
from fe_harvest.families.spatial.solutions.time_grids import landmarks
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal
from fe_harvest.solvers.newton import NewtonSettings

#: The estimate of a step's error grows with this power of its length.
_ORDER = 3


@dataclass(frozen=True)
class StepControl:
    """How long a simulation lasts, and how its steps are chosen. Lengths are in the stock's own time, 1 / rate."""

    #: The error allowed to a step, as a share of the stock and of the profit. It grows as the discount's root does.
    tolerance: float = 1e-4
    #: An endless simulation ends after this many discount times, and holds its last profit for ever.
    discount_times: float = 18.0
    #: Without a discount it lasts this long, and with seasons at most `most_years`.
    undiscounted_length: float = 1000.0
    most_years: int = 400
    #: Seasons have settled when a year changes the stock by less than this share of the tolerance.
    repeats: float = 0.1
    #: The first step, as a multiple of the tolerance.
    first_step: float = 10.0
    #: A step as short as this is taken whatever its error. One of a hundredth of that length is a breakdown.
    always_taken: float = 1e-8
    #: A step is refused if its error is this many times the tolerance.
    refused: float = 2.0
    #: The next step is this share of the one that would just meet the tolerance, within `factors` of the last.
    safety: float = 0.85
    factors: tuple[float, float] = (0.2, 3.0)
    #: A step in which Newton's method fails is shortened by this factor, and later ones grow by `recovery` at most.
    after_failure: float = 0.4
    recovery: float = 1.3
    #: Newton's tolerance as a share of the step's. It is loosened with the discount up to `most_loosened` times.
    newton_share: float = 3e-3
    most_loosened: float = 5.0
    #: It also ends at this share of the guess's residual, which is large only where the step's own error is.
    newton_reduction: float = 0.0
    #: Without a discount no step is longer than this share of the whole, unless a rough tolerance allows it.
    longest_share: float = 1 / 40
    most_steps: int = 20_000
    #: Steps grow unless the stock cycles by itself. After this many over the root of the tolerance, an endless
    #: simulation without seasons ends, and its mean profit over the later half holds for ever.
    cycling_steps: float = 40.0


@dataclass
class Course:
    """What a simulation went through. Of each step it keeps the last stage."""

    #: The stocks and totals at time 0, shaped (owned node, column).
    first: Array
    steps: list[CollocationStep] = field(default_factory=list)
    value: float = np.nan

    @property
    def times(self) -> Array:
        return np.array([0.0, *(step.closure.times[-1] for step in self.steps)])

    @property
    def unknowns(self) -> Array:
        return np.stack([self.first, *(step.unknowns for step in self.steps)], axis=-1)

    def stage_accounts(self) -> tuple[dict[str, Array], Array, Array]:
        """Return the accounts at all stages, their times, and their weights in a plain integral."""
        steps = self.steps
        accounts = {header: np.concatenate([step.accounts[header] for step in steps]) for header in steps[0].accounts}
        weights = [step.closure.mean * length for step, length in zip(steps, np.diff(self.times), strict=True)]
        return accounts, np.concatenate([step.closure.times for step in steps]), np.concatenate(weights)


class AdaptiveSimulation(Collocation):
    """`switches` are times at which the policy may jump. After the last of them it repeats with the seasons."""

    def __init__(
        self,
        problem: DiscreteProblem,
        start: Array,
        solvers: SolverPolicy,
        control: StepControl,
        switches: Array | None = None,
    ) -> None:
        super().__init__(problem, start, solvers)
        model = problem.model
        self.control = control
        self.switches = np.zeros(1) if switches is None else switches
        if model.horizon:
            self.end = model.horizon
        elif problem.discount:
            self.end = control.discount_times / problem.discount
        else:
            self.end = control.undiscounted_length / problem.rate
        if not (model.horizon or problem.discount):
            model.require_long_run()
            self.end += model.settling_time
        if model.period and not model.horizon:
            most_years = control.most_years + np.ceil(model.settling_time / model.period)
            self.end = model.period * min(np.ceil(self.end / model.period), most_years)
        self._closures: list[Closure] = []

    def course(self, policy: Policy, keep: bool = False) -> Course:
        """Simulate this policy. The adjoint can follow only if the steps are to `keep`."""
        course = Course(_with_totals(self.problem, policy, self.start))

        def record(_: int, step: CollocationStep) -> None:
            course.steps.append(replace(step, start=None, unknowns=step.unknowns[..., -1].copy()))

        course.value = self.forward(policy, record, keep)
        return course

    def march(self, controls: Policy, first: int, held: Mapping[int, CollocationStep]) -> Iterator[CollocationStep]:
        self._closures = []
        for step in self._held_steps(controls, held) if held else self._until_repeating(controls):
            self._closures.append(step.closure)
            yield step

    def objective(self, profits: Array, last: CollocationStep) -> float:
        model = self.problem.model
        rho = self.problem.discount
        times = np.concatenate([closure.times for closure in self._closures])
        weights = np.concatenate([closure.weights for closure in self._closures])
        end = times[-1]
        if not model.horizon:
            is_late = times > end - model.period * (1 - 1e-9) if model.period else times == end
            # A smooth window gives the mean of a cycle without knowing its period.
            window = np.sin(np.pi * np.maximum(2 * times / end - 1, 0)) ** 4 * np.exp(rho * times)
            if model.period or (rho and end >= self.end):
                window = is_late
            mean = weights * window / (weights @ window)
            weights = weights + np.exp(-rho * end) / rho * mean if rho else mean
        self.weights = np.split(weights, len(self._closures))
        return float(weights @ profits)

    def _closure(self, begin: float, end: float) -> Closure:
        model = self.problem.model
        closure = closures.collocation_step(TimeGrid(np.array([begin, end]), self.problem.discount), model.period)
        return replace(closure, is_finite=True) if end == model.horizon else closure

    def _held_steps(self, policy: Policy, held: Mapping[int, CollocationStep]) -> Iterator[CollocationStep]:
        """Yield the steps of a slightly different model, stretched to this one's horizon."""
        edges = np.array([0.0, *(step.closure.times[-1] for step in held.values())])
        if self.problem.model.horizon:
            edges = self.end * (edges / edges[-1])
        for number, step in held.items():
            start = step.start if number else self.start
            yield self.held_step(policy, self._closure(*edges[number : number + 2]), start, step)

    def _until_repeating(self, policy: Policy) -> Iterator[CollocationStep]:
        """Yield the steps up to the end, or until the stock is seen to cycle, with the seasons or by itself."""
        problem = self.problem
        period = None if problem.model.horizon else problem.model.period
        cycling_steps = self.control.cycling_steps / np.sqrt(self.control.tolerance)
        years = 0
        unsettled_steps = 0
        last_year = self.start
        for count, step in enumerate(self._steps(policy), 1):
            yield step
            now = step.closure.times[-1]
            if now < problem.model.settling_time and problem.model.trend:
                unsettled_steps = count
            if not (period or problem.model.horizon) and count >= cycling_steps + len(self.switches) + unsettled_steps:
                return
            if period and now >= (years + 1) * period * (1 - 1e-12):
                change = problem.distance(step.unknowns[..., -1], last_year)
                if (
                    now >= max(self.switches[-1], problem.model.settling_time)
                    and change < self.control.repeats * self.control.tolerance
                ):
                    return
                years += 1
                last_year = step.unknowns[..., -1]

    def _steps(self, policy: Policy) -> Iterator[CollocationStep]:
        """Yield steps that end at each jump of the formulas and of the policy."""
        problem = self.problem
        control = self.control
        stops = np.union1d(landmarks(problem.model, self.end), self.switches[self.switches < self.end])
        state = _with_totals(problem, policy, self.start)
        front = _Front(state, problem.scales(state), np.zeros_like(state))
        wanted = control.first_step * control.tolerance / problem.rate
        solvable = np.inf
        for _ in range(control.most_steps):
            stop = stops[np.searchsorted(stops, front.time * (1 + 1e-12), side="right")]
            end = stop if front.time + 1.1 * wanted >= stop else front.time + wanted
            length = end - front.time
            try:
                step = self._solved(policy, front, end)
            except SolverError as error:
                wanted = solvable = length * control.after_failure
                if wanted * problem.rate < control.always_taken / 100:
                    raise SolverError(f"the simulation broke down at time {front.time:.6g} ({error})") from None
                continue
            excess = self._error(front, step) / control.tolerance
            factor = np.clip(control.safety * excess ** (-1 / _ORDER), *control.factors)
            if excess > control.refused and length * problem.rate > control.always_taken:
                wanted = length * factor
                continue
            yield step
            if end == stops[-1]:
                return
            front = front.after(step, problem, is_at_jump=end == stop)
            journal.poll()
            journal.say(f"simulating: time {end:.4g}", routine=True)
            solvable *= control.recovery
            wanted = min(max(length * factor, wanted * (end == stop)), solvable, self._longest_step(end))
        raise SolverError(
            f"the simulation needs more than {control.most_steps} time steps: the policy changes too fast"
        )

    def _solved(self, policy: Policy, front: "_Front", end: float) -> CollocationStep:
        problem = self.problem
        control = self.control
        closure = self._closure(front.time, end)
        stock = front.state[:, : problem.count]
        system = OptimalitySystem(problem, closure, front.scales, stock, rules=policy(closure.times))
        guess = front.state[..., None] + front.trend[..., None] * np.minimum(closure.times - front.time, front.reach)
        guess = _stopping_at_zero(front.state[..., None], guess)
        loosened = min(np.exp(problem.discount * front.time / 2), control.most_loosened)
        tolerance = control.newton_share * control.tolerance * loosened
        # A stock that is too small to show in the residual may still keep up much of a fixed catch, with its costs.
        has_floor = bool(problem.floors)
        newton = NewtonSettings(tolerance, most_steps=16, reduction=control.newton_reduction, always_steps=has_floor)
        return self.step(system, stock, root_of(system, guess, newton, self.solvers, limit=_stopping_at_zero))

    def _error(self, front: "_Front", step: CollocationStep) -> float:
        """Return how far the step's stock and profit, traced back, miss where the step before ended."""
        problem = self.problem
        grid = step.closure.grid
        assert grid is not None
        profit = step.accounts["profit"]
        if not np.isfinite(profit).all():
            raise SolverError(f"the profit under this policy is not a finite number at time {front.time:.6g}")
        jumps = grid.jumps(step.start, step.unknowns[:, : problem.count])[..., 0] / front.scales[: problem.count]
        squares = total(problem.comm, problem.space.volumes @ (jumps**2).sum(axis=1))
        error = max(np.sqrt(squares / problem.space.measure()), 1e-9 * self.control.tolerance)
        if front.profit is not None:
            # The profit counts by the step's share of the value.
            share = min(1, 10 * np.ptp(grid.edges) * max(problem.discount, 1 / self.end))
            error = max(error, share * abs(grid.jumps(front.profit, profit)[0]) / max(front.richest, *abs(profit)))
        return float(error * np.exp(-problem.discount * front.time / 2))

    def _longest_step(self, now: float) -> float:
        model = self.problem.model
        rho = self.problem.discount
        share = self.control.longest_share
        if model.horizon:
            share = max(share, self.control.tolerance ** (1 / _ORDER) / 4)
        longest = (1 + rho * now) / rho / 4 if rho else self.end * share
        return float(min(longest, (model.period or np.inf) / 4))


@dataclass(frozen=True)
class _Front:
    """Where a simulation has got to."""

    state: Array
    #: The greatest size of each unknown so far.
    scales: Array
    #: The next step's guess follows this rate of change, for as long as the last step lasted: its `reach`.
    trend: Array
    reach: float = 0.0
    time: float = 0.0
    #: The profit now, unless it may jump here, and the greatest so far.
    profit: Array | None = None
    richest: float = TINY

    def after(self, step: CollocationStep, problem: DiscreteProblem, is_at_jump: bool) -> "_Front":
        assert step.closure.grid is not None
        end = step.closure.grid.edges[-1]
        state = step.unknowns[..., -1]
        profit = step.accounts["profit"]
        return _Front(
            state,
            np.maximum(self.scales, problem.scales(state)),
            trend=(state - step.unknowns[..., -2]) / (end - step.closure.times[-2]),
            reach=end - self.time,
            time=end,
            profit=None if is_at_jump else profit[-1],
            richest=max(self.richest, *abs(profit)),
        )


def simulated(
    problem: DiscreteProblem, policy: Policy, start: Array, control: StepControl, switches: Array | None = None
) -> Course:
    """Simulate one policy, with solvers of its own."""
    with closing(SolverPolicy()) as solvers:
        return AdaptiveSimulation(problem, start, solvers, control, switches).course(policy)


def _with_totals(problem: DiscreteProblem, policy: Policy, stock: Array) -> Array:
    unknowns = problem.starting_from(stock)[..., None]
    now = closures.at_rest(0.0)
    if totals := problem.formulation.columns("total"):
        system = OptimalitySystem(problem, now, problem.scales(unknowns), rules=policy(now.times))
        # One total may use another.
        for _ in range(len(totals) + 1):
            unknowns[:, totals] -= total(problem.comm, system.rows(unknowns)[:, totals].sum(axis=0))
    return unknowns[..., 0]


def _stopping_at_zero(old: Array, new: Array) -> Array:
    """A harvest bends sharply where its stock ends. Newton's method must look there before it goes on below."""
    return np.where((old > 0) & (new < 0), 0.0, new)
