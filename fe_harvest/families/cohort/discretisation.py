"""A cohort model behind the interface that the search for the best path is written against.

The value is not concave in the efforts, so the search starts from many pulse patterns. It proves nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.cohort.limited import Constraints
from fe_harvest.families.cohort.patterns import neighbours, pulse_patterns
from fe_harvest.families.cohort.plan import EffortPlan, Efforts, OneEffort
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.families.cohort.years import memory_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.discretisation import Curvature, Discretisation, Refined, Replay, Screening
from fe_harvest.problem.grids import Changes, Grids
from fe_harvest.problem.search import FirstGuess, Search, Starts
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.curvature import LanczosSettings, curvature_at
from fe_harvest.solvers.multistart import Multistart

#: Values that differ by less than this share count as equal.
TIE = 1e-7


@dataclass(frozen=True)
class PulseSearch:
    """How many plans the search tries, and how far it optimises each."""

    #: The pulse patterns that are optimised, and the best optima that are then shifted.
    patterns: int = 8
    shifted_plans: int = 3
    #: The most rounds of shifts, and the years in which one may start.
    shift_rounds: int = 12
    shifted_years: int = 100
    #: Iterations of L-BFGS-B: to compare shifted plans, to compare starts, and for the best plan.
    shift_iterations: int = 30
    start_iterations: int = 60
    final_iterations: int = 2000
    #: The greatest residual of a plan that is reported.
    tolerance: float = 1e-5
    #: An optimum often lies on a kink, where no gradient vanishes. So kinks are rounded over a share of the variable:
    #: the first for the search, and the second for the best plan.
    roundings: tuple[float, float] = (3e-2, 3e-3)
    #: Under limits, how much of the free plan's pulses is mixed into the constant effort for each start.
    pulse_shares: tuple[float, ...] = (0.0, 0.1, 0.6)


_SETTINGS = PulseSearch()


@dataclass
class _YearlyGrids(Grids[Efforts]):
    """Years are exact, so there is one level. On it a rough optimum is solved to the end."""

    plan: EffortPlan
    finish: Callable[[Efforts], Efforts]

    def on_first_level(self, rough: Efforts) -> tuple[TaskPool, Callable[[], Efforts]]:
        return TaskPool(), partial(self.finish, rough)

    def errors(self, plan: Efforts, changes: Changes) -> dict[str, float]:
        """Return about the most that freeing the constant tail could add. The plan's own value is exact."""
        stock = self.plan.stock
        of_tail = 0.0 if stock.horizon else abs(plan.value) * stock.discount_factor ** (self.plan.size - 1)
        return {"horizon": of_tail, "kinks": plan.rounding} if plan.rounding else {"horizon": of_tail}


class _EffortStorage:
    def nodes(self, plan: Efforts) -> journal.Nodes:
        return journal.NOWHERE

    def snapshot(self, plan: Efforts) -> journal.Snapshot:
        return {"value": plan.value, "rounding": plan.rounding}, plan.unknowns[None]

    def restored(self, checkpoint: journal.Checkpoint) -> Efforts:
        return Efforts(checkpoint.rows(journal.NOWHERE)[0], checkpoint.facts["value"], checkpoint.facts["rounding"])


class CohortDiscretisation(Discretisation[Efforts]):
    """The plans of one stock, without regard to its limits."""

    storage = _EffortStorage()
    screening = Screening(close=0.0, rough_error=0.0)

    def __init__(self, plan: EffortPlan) -> None:
        self.plan = plan
        self._searched = plan.rounded(_SETTINGS.roundings[0])
        #: The plan whose optimum the answer is. Its value is that of the plan itself.
        self.solved = plan.rounded(_SETTINGS.roundings[-1])

    def first_guesses(self, search: Search[Efforts]) -> Iterator[Starts[Efforts]]:
        plan = self.plan
        limit = plan.stock.effort_limit
        constant = np.full(plan.size, plan.constant_effort)
        varied = np.clip(constant * np.random.default_rng(0).uniform(0.5, 1.5, plan.size), 0, limit)
        starts = {"a constant effort": constant, "a varied effort": varied} | self._from_old_checkpoint("search")
        starts |= self._pulse_starts()
        optimum = partial(self._searched.local_optimum, iterations=_SETTINGS.start_iterations)
        yield Starts([FirstGuess(name, partial(optimum, start)) for name, start in starts.items()])
        best = enumerate(search.optima[: _SETTINGS.shifted_plans], 1)
        yield Starts([FirstGuess(f"shifts {number}", partial(self._shifted, each)) for number, each in best])

    def _pulse_starts(self) -> dict[str, Array]:
        """Return the regular pulses that earn most as they stand."""
        plan = self.plan
        periods = list(range(2, min(len(plan.stock.ages) + 4, 20)))
        patterns = self._admissible(pulse_patterns(plan.size, periods, plan.stock.effort_limit))
        promising = np.argsort(-plan.values(patterns), kind="stable")[: _SETTINGS.patterns]
        return {f"pulses {number}": patterns[:, column] for number, column in enumerate(promising, 1)}

    def _admissible(self, efforts: Array) -> Array:
        """Return columns of efforts as they can be compared."""
        return efforts

    def _nearby_optima(self, nearby: Array) -> list[Efforts]:
        return [self._searched.local_optimum(start, _SETTINGS.shift_iterations) for start in nearby]

    @staticmethod
    def _from_old_checkpoint(name: str) -> dict[str, Array]:
        """Return the best efforts among the results in a checkpoint of format 1, as a start."""
        checkpoint = journal.old_checkpoint(f"{name}$")
        results = list(filter(None, checkpoint.facts["results"])) if checkpoint else []
        if not results:
            return {}
        journal.say(f"resuming from the checkpoint '{name}'")
        return {"the checkpoint": np.array(max(results, key=lambda result: result[1])[0])}

    def _shifted(self, efforts: Efforts) -> Efforts:
        """Improve a plan by changes that no gradient sees, for as long as one of the two best of them gains."""
        plan = self.plan
        for _ in range(_SETTINGS.shift_rounds):
            journal.say(f"searching: value {efforts.value:.8g}", routine=True)
            nearby = self._admissible(neighbours(efforts.unknowns, _SETTINGS.shifted_years, plan.stock.effort_limit))
            promising = nearby.T[np.argsort(-plan.values(nearby), kind="stable")[:2]]
            trial = max(self._nearby_optima(promising), key=lambda each: each.value, default=efforts)
            if trial.value <= efforts.value + TIE * abs(efforts.value):
                break
            efforts = trial
        return efforts

    def are_same(self, one: Efforts, other: Efforts) -> bool:
        return abs(one.value - other.value) <= TIE * one.value_scale

    def grids(self, rough: Efforts) -> list[Grids[Efforts]]:
        return [_YearlyGrids(self.plan, self._finished)]

    def _finished(self, rough: Efforts) -> Efforts:
        found = self.solved.local_optimum(rough.unknowns, _SETTINGS.final_iterations)
        residual = self.solved.residual(found.unknowns)
        if not residual < _SETTINGS.tolerance:
            raise SolverError(
                f"the plan's gradient stayed at {residual:.1e}: check that cost and recruitment are smooth"
            )
        return self._exact(found)

    def _exact(self, found: Efforts) -> Efforts:
        """Return an optimum for rounded kinks with its true value."""
        if self.solved is self.plan:
            return found
        value = self.plan.forward(found.unknowns)
        # Of what rounding took from the true optimum, these efforts get about half back.
        return Efforts(found.unknowns, value, 2 * abs(value - found.value))

    def constant_efforts(self, plan: Efforts) -> OneEffort:
        return OneEffort(self.plan)

    def replayed(self, best: Refined[Efforts]) -> Replay:
        """Follow the constant tail for as long as the stock remembers the plan, further than the search did."""
        plan = self.plan
        if plan.period:
            plan = EffortPlan(plan.stock, np.pad(plan.index, (0, memory_of(plan.stock)), "edge"), plan.period)
        return Replay(plan.forward(best.plan.unknowns))

    def curvature(self, best: Refined[Efforts], versions: Sequence[Efforts]) -> Curvature | None:
        plan = self.solved
        unknowns = best.plan.unknowns
        objective = plan.scaled_objective(plan.revenue_scale(unknowns))
        bounds = (np.zeros(plan.size), plan.stock.effort_limit * plan.scale)
        settings = LanczosSettings(directions=20)
        return curvature_at(MPI.COMM_SELF, objective, unknowns * plan.scale, bounds, np.ones(plan.size), settings)

    def lagrangian(self, best: Efforts) -> Callable[[Stock], float]:
        """Return the Lagrangian at this optimum, as a function of a slightly different stock."""
        return lambda stock: self._on(stock).lagrangian(self._held(best, stock), {})

    def _on(self, stock: Stock) -> EffortPlan:
        return EffortPlan(stock, self.plan.index, self.plan.period).rounded(_SETTINGS.roundings[-1])

    def _held(self, best: Efforts, stock: Stock) -> Array:
        """Return the efforts, of which those at the greatest effort move with it."""
        return np.where(np.isclose(best.unknowns, self.plan.stock.effort_limit), stock.effort_limit, best.unknowns)


class LimitedDiscretisation(CohortDiscretisation):
    """The plans that keep the stock's limits. They start from a constant effort and softened `free` pulses."""

    def __init__(self, plan: EffortPlan, free: Efforts) -> None:
        super().__init__(plan)
        self.constraints = Constraints(self.solved)
        self._pulses = np.resize(free.unknowns, plan.size)

    def first_guesses(self, search: Search[Efforts]) -> Iterator[Starts[Efforts]]:
        constant = self.constraints.constant
        starts = {
            f"{share:.0%} of the free pulses": (1 - share) * constant + share * self._pulses
            for share in _SETTINGS.pulse_shares
        }
        starts |= self._from_old_checkpoint("limited")
        # A cap on the change in catch rules pulses out.
        may_pulse = self.plan.stock.limits.max_catch_change is None
        if may_pulse:
            starts |= self._pulse_starts()
        yield Starts([FirstGuess(name, partial(self.constraints.local_optimum, each)) for name, each in starts.items()])
        if may_pulse and search.optima:
            yield Starts([FirstGuess("shifts", partial(self._shifted, search.optima[0]))])

    def _admissible(self, efforts: Array) -> Array:
        return self.constraints.within_floor(efforts)

    def _nearby_optima(self, nearby: Array) -> list[Efforts]:
        guesses = [FirstGuess("a shift", partial(self.constraints.local_optimum, start)) for start in nearby]
        return Multistart[Efforts]().run(Starts(guesses)).optima

    def _finished(self, rough: Efforts) -> Efforts:
        return self._exact(rough)

    def curvature(self, best: Refined[Efforts], versions: Sequence[Efforts]) -> Curvature | None:
        return None

    def lagrangian(self, best: Efforts) -> Callable[[Stock], float]:
        value = super().lagrangian(best)
        prices = self.constraints.multipliers(best.unknowns)

        def with_limits(stock: Stock) -> float:
            slack = Constraints(self._on(stock)).slack(self._held(best, stock))
            if len(slack) != len(prices):
                raise InputError("it changes the years for which the fishery must stay closed")
            return value(stock) + float(prices @ slack)

        return with_limits
