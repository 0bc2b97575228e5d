"""A cohort model behind the interface that the search for the best path is written against.

The value is not concave in the efforts, so the search starts from many pulse patterns. It proves nothing.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.limited import Constraints
from fe_harvest.families.cohort.plan import EffortPlan, Efforts, SameEachYear
from fe_harvest.families.cohort.pulse_search import LIMITED, THOROUGH, TIE, PulseSearch
from fe_harvest.families.cohort.years import memory_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.discretisation import Curvature, Discretisation, Refined, Replay, Screening
from fe_harvest.problem.grids import Changes, Grids
from fe_harvest.problem.search import FirstGuess, Search, Starts
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool
from fe_harvest.solvers.curvature import LanczosSettings, curvature_at
from fe_harvest.solvers.multistart import Multistart


@dataclass(frozen=True)
class FinishSettings:
    """How the best plan of the search is solved to the end."""

    #: Iterations of L-BFGS-B, and the greatest residual of a plan that is reported.
    iterations: int = 2000
    tolerance: float = 1e-5
    #: An optimum often lies on a kink, where no gradient vanishes. So kinks are rounded over a share of the variable:
    #: the first for the search, and the second for the best plan.
    roundings: tuple[float, float] = (3e-2, 3e-3)
    #: Under limits, how much of the free plan's pulses is mixed into the constant effort for each start.
    pulse_shares: tuple[float, ...] = (0.0, 0.1, 0.6)
    #: With several fleets, only so many of the best patterns of a set are lowered to the limits.
    lowered: int = 50


FINISH = FinishSettings()


@dataclass
class _YearlyGrids(Grids[Efforts]):
    """Years are exact, so there is one level. On it a rough optimum is solved to the end."""

    plan: EffortPlan
    finish: Callable[[Efforts], Efforts]

    def on_first_level(self, rough: Efforts) -> tuple[TaskPool, Callable[[], Efforts]]:
        return TaskPool(), partial(self.finish, rough)

    def errors(self, plan: Efforts, changes: Changes) -> dict[str, float]:
        """Return about the most that freeing the constant tail could add. The plan's own value is exact."""
        fishery = self.plan.fishery
        of_tail = 0.0 if fishery.horizon else abs(plan.value) * fishery.discount_factor ** (self.plan.rows - 1)
        return {"horizon": of_tail, "kinks": plan.rounding} if plan.rounding else {"horizon": of_tail}


class _EffortStorage:
    def nodes(self, plan: Efforts) -> journal.Nodes:
        return journal.NOWHERE

    def snapshot(self, plan: Efforts) -> journal.Snapshot:
        return {"value": plan.value, "rounding": plan.rounding, "prices": plan.prices.tolist()}, plan.unknowns[None]

    def restored(self, checkpoint: journal.Checkpoint) -> Efforts:
        facts = checkpoint.facts
        return Efforts(
            checkpoint.rows(journal.NOWHERE)[0], facts["value"], facts["rounding"], np.array(facts["prices"])
        )


class CohortDiscretisation(Discretisation[Efforts]):
    """The plans of a fishery, without regard to its limits. `rivals` are further starts, by name."""

    storage = _EffortStorage()
    screening = Screening(close=0.0, rough_error=0.0)

    def __init__(self, plan: EffortPlan, rivals: Mapping[str, Array] | None = None) -> None:
        self.plan = plan
        self._rivals = dict(rivals or {})
        self._search = PulseSearch(plan, plan.rounded(FINISH.roundings[0]), THOROUGH)
        #: The plan whose optimum the answer is. Its value is that of the plan itself.
        self.solved = plan.rounded(FINISH.roundings[-1])

    def first_guesses(self, search: Search[Efforts]) -> Iterator[Starts[Efforts]]:
        return self._search.first_guesses(search, self._from_old_checkpoint("search") | self._rivals)

    @staticmethod
    def _from_old_checkpoint(name: str) -> dict[str, Array]:
        """Return the best efforts among the results in a checkpoint of format 1, as a start."""
        checkpoint = journal.old_checkpoint(f"{name}$")
        results = list(filter(None, checkpoint.facts["results"])) if checkpoint else []
        if not results:
            return {}
        journal.say(f"resuming from the checkpoint '{name}'")
        return {"the checkpoint": np.array(max(results, key=lambda result: result[1])[0])}

    def are_same(self, one: Efforts, other: Efforts) -> bool:
        return abs(one.value - other.value) <= TIE * one.value_scale

    def grids(self, rough: Efforts) -> list[Grids[Efforts]]:
        return [_YearlyGrids(self.plan, self._finished)]

    def _finished(self, rough: Efforts) -> Efforts:
        found = self.solved.local_optimum(rough.unknowns, FINISH.iterations)
        residual = self.solved.residual(found.unknowns)
        if not residual < FINISH.tolerance:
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
        return replace(found, value=value, rounding=2 * abs(value - found.value))

    def constant_efforts(self, plan: Efforts) -> SameEachYear:
        return SameEachYear(self.plan)

    def replayed(self, best: Refined[Efforts]) -> Replay:
        """Follow the constant tail for as long as the stocks remember the plan, further than the search did."""
        plan = self.plan
        if plan.period:
            index = np.pad(plan.index, ((0, memory_of(plan.fishery)), (0, 0)), "edge")
            plan = EffortPlan(plan.fishery, index, plan.period)
        return Replay(plan.forward(best.plan.unknowns))

    def curvature(self, best: Refined[Efforts], versions: Sequence[Efforts]) -> Curvature | None:
        plan = self.solved
        unknowns = best.plan.unknowns
        objective = plan.scaled_objective(plan.revenue_scale(unknowns))
        bounds = (plan.lower * plan.scale, plan.upper * plan.scale)
        settings = LanczosSettings(directions=20)
        return curvature_at(MPI.COMM_SELF, objective, unknowns * plan.scale, bounds, np.ones(plan.size), settings)

    def lagrangian(self, best: Efforts) -> Callable[[Fishery], float]:
        """Return the Lagrangian at this optimum, as a function of a slightly different fishery."""

        def value(fishery: Fishery) -> float:
            plan = self._on(fishery)
            return plan.lagrangian(self._held(best, plan), {})

        return value

    def _on(self, fishery: Fishery) -> EffortPlan:
        return EffortPlan(fishery, self.plan.index, self.plan.period).rounded(FINISH.roundings[-1])

    def _held(self, best: Efforts, other: EffortPlan) -> Array:
        """Return the efforts, of which those at a bound move with it."""
        held = np.where(np.isclose(best.unknowns, self.plan.upper), other.upper, best.unknowns)
        return np.where(best.unknowns == self.plan.lower, other.lower, held)


class _LimitedSearch(PulseSearch):
    def __init__(self, plan: EffortPlan, constraints: Constraints) -> None:
        super().__init__(plan, constraints.plan, LIMITED)
        self._constraints = constraints

    def admissible(self, efforts: Array) -> Array:
        if self.plan.width > 1:
            efforts = efforts[:, np.argsort(-self.plan.values(efforts), kind="stable")[: FINISH.lowered]]
        return self._constraints.lowered(efforts)

    def nearby_optima(self, nearby: Array) -> list[Efforts]:
        guesses = [FirstGuess("a shift", partial(self._constraints.rough_optimum, start)) for start in nearby]
        return Multistart[Efforts]().run(Starts(guesses)).optima


class LimitedDiscretisation(CohortDiscretisation):
    """The plans that keep the fishery's limits. They start from constant efforts and softened `free` pulses."""

    def __init__(self, plan: EffortPlan, free: Efforts) -> None:
        super().__init__(plan)
        self.constraints = Constraints(self.solved)
        self._search = _LimitedSearch(plan, self.constraints)
        self._pulses = np.resize(free.unknowns, plan.size)

    def first_guesses(self, search: Search[Efforts]) -> Iterator[Starts[Efforts]]:
        constant = self.constraints.constant
        starts = {
            f"{share:.0%} of the free pulses": (1 - share) * constant + share * self._pulses
            for share in FINISH.pulse_shares
        }
        starts |= self._from_old_checkpoint("limited")
        # A cap on the change in catch rules pulses out.
        may_pulse = self.plan.fishery.catch_change is None
        if may_pulse:
            starts |= self._search.pulse_starts()
        yield Starts([FirstGuess(name, partial(self.constraints.rough_optimum, each)) for name, each in starts.items()])
        if may_pulse and search.optima:
            yield Starts([FirstGuess("shifts", partial(self._search.shifted, search.optima[0]))])

    def _finished(self, rough: Efforts) -> Efforts:
        return self._exact(self.constraints.finished(rough))

    def curvature(self, best: Refined[Efforts], versions: Sequence[Efforts]) -> Curvature | None:
        return None

    def lagrangian(self, best: Efforts) -> Callable[[Fishery], float]:
        value = super().lagrangian(best)
        prices = self.constraints.multipliers(best)

        def with_limits(fishery: Fishery) -> float:
            plan = self._on(fishery)
            slack = Constraints(plan).slack(self._held(best, plan))
            if len(slack) != len(prices):
                raise InputError("it changes the years for which the fishery must stay closed")
            return value(fishery) + float(prices @ slack)

        return with_limits
