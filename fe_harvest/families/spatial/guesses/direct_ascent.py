"""Direct ascent on the value from simple policies, on the coarsest mesh and with no target.

It finds the plans that exhaust a stock, that cycle, or that end in a state which the search for steady states missed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import (
    MODEST,
    REBUILDING,
    History,
    SimplePolicy,
    first_guess,
    patterned_guesses,
    stock_under,
)
from fe_harvest.families.spatial.guesses.recovery import Recovery
from fe_harvest.families.spatial.guesses.waiting import after_waiting
from fe_harvest.families.spatial.optimisation.barrier_solve import COLD, GUIDED, SEEDED, interior_point
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.leaps import without_leaps, without_undershoots
from fe_harvest.families.spatial.solutions.second_order import is_concave, uphill_directions
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted, moved
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.search import FirstGuess, LeftBehind, NoSuchPlan, Search, Starts
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool


@dataclass(frozen=True)
class AscentSettings:
    """How ascents are solved, compared and ended."""

    #: The barrier at which optima are told apart.
    rough_barrier: float = 1e-3
    #: The barrier at which distinct ones are valued: without space, and with it, where the time steps are rough.
    valuing_barriers: tuple[float, float] = (1e-6, 1e-4)
    #: What happens after this many discount times tells no plans apart.
    counted: float = 8.0
    #: The most times that the steps are shortened because a stock leaps, or undershoots zero.
    most_regriddings: int = 3
    #: Patterned guesses are tried until this many in a row have found nothing better, up to `most_patterns`.
    patience: int = 4
    most_patterns: int = 12
    #: In space an ascent may end once it is behind by this share of the value.
    far_behind: float = 0.1
    #: It does if its `latest` steps have moved it by less than this share of that gap.
    catching_up: float = 0.05
    latest: int = 4
    #: Only iterates with a residual below this count there.
    nearly_feasible: float = 3.0
    #: It also ends if its residual grows to this, as when the shadow price of a collapsing stock has no bound.
    diverging: float = 30.0


_SETTINGS = AscentSettings()


@dataclass
class DirectAscent:
    """The first guesses for a `problem` that keeps its controls. `start` is the initial stock on its mesh."""

    problem: DiscreteProblem
    start: Array
    tasks: TaskPool = field(default_factory=TaskPool)
    _policies: dict[str, SimplePolicy] = field(default_factory=dict)
    _histories: dict[SimplePolicy, History] = field(default_factory=dict)
    _uphill: dict[Solution, int | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._closure = time_grids.path_closure(self.problem, is_rough=self.problem.space.dimension > 0)

    @cached_property
    def recovery(self) -> Recovery | None:
        """How the stock grows if it is left alone, if it then grows far. All ranks must ask for it together."""
        found = self.tasks.once(lambda: Recovery.of(self.problem, self._history(REBUILDING)))
        if found:
            self.tasks.known(found.problem)
            self._closure = found.resolved_by(self._closure)
        return found

    @property
    def has_begun(self) -> bool:
        return bool(self._policies)

    @staticmethod
    def optima(search: Search[Solution]) -> list[Solution]:
        """Return those of the search's optima that keep their controls, best first."""
        return [plan for plan in search.optima if plan.problem.formulation.controls == "kept"]

    def rebuilding(self, search: Search[Solution]) -> Iterator[Starts[Solution]]:
        """Yield next to no effort, and years of waiting for a small stock that the ascent from there loses."""
        journal.say(f"direct ascent from several starts, on {self.problem.space.size} nodes")
        recovery = self.recovery
        yield Starts([self.guess(search, REBUILDING)], self.tasks)
        model = self.problem.model
        if recovery and not (model.horizon or model.period) and all(map(exhausted, self.optima(search))):
            yield Starts([FirstGuess("waiting", partial(after_waiting, recovery, self.start))], self.tasks)

    def between_extremes(self, search: Search[Solution], thorough: bool, doubts: bool) -> Iterator[Starts[Solution]]:
        """Yield a modest effort and patterns, where the extremes leave doubt or the caller `doubts` them."""
        optima = self.optima(search)
        close = [plan for plan in optima if not _is_far_behind(plan.value, optima[0])]
        has_failed = not all(isinstance(error, NoSuchPlan) for error in search.failures)
        is_doubtful = thorough or has_failed or len(close) != 1 or self.uphill_directions(optima[0]) != 0
        has_guess = any(control.guess is not None for control in self.problem.model.controls)
        if is_doubtful or has_guess or not self.problem.space.dimension:
            yield Starts([self.guess(search, MODEST)], self.tasks)
        patterns = patterned_guesses(self.problem, _SETTINGS.most_patterns) if is_doubtful or doubts else []
        # Concavity shows that there is nothing better to find.
        if patterns and not any(map(is_concave, self.optima(search)[:1])):
            yield Starts([self.guess(search, pattern) for pattern in patterns], self.tasks, _SETTINGS.patience)

    def reconsidered(self, search: Search[Solution], best: Solution) -> Starts[Solution]:
        """Return the ended ascents that are not far behind a refined plan, which rough steps may have flattered."""
        names = [name for name, value in search.left_behind.items() if not _is_far_behind(value, best)]
        return Starts([self.guess(search, self._policies[name], may_end=False) for name in names], self.tasks)

    def guess(self, search: Search[Solution], policy: SimplePolicy, may_end: bool = True) -> FirstGuess[Solution]:
        self._policies[policy.name] = policy
        return FirstGuess(policy.name, partial(self._ascended, search, policy, may_end))

    def _ascended(self, search: Search[Solution], policy: SimplePolicy, may_end: bool) -> Solution:
        optima = [plan for plan in self.optima(search) if search.origins[plan].name in self._policies]
        rival = optima[0] if optima and may_end and self.problem.space.dimension else None
        # Steps that were too long for one plan are taken to be too long for the next.
        closure = max([self._closure, *(plan.closure for plan in optima)], key=lambda each: len(each.times))
        found = self._optimum(policy, closure, rival)
        for _ in range(_SETTINGS.most_regriddings):
            finer = without_leaps(found)
            if finer is None:
                break
            found = self._optimum(policy, finer, rival)
        return found

    def _optimum(self, policy: SimplePolicy, closure: Closure, rival: Solution | None) -> Solution:
        first = first_guess(self.problem, closure, self.start, policy, self._history(policy))
        settings = GUIDED if policy.is_aimed else COLD
        if policy == REBUILDING and self.recovery:
            first = replace(first, problem=self.recovery.problem)
            settings = replace(settings, first_barrier=settings.first_barrier * self.recovery.worth)
        if policy.levels:
            # A large barrier would forget a policy that is known to be good.
            settings = replace(settings, first_barrier=_SETTINGS.valuing_barriers[1])
        barrier = min(_SETTINGS.rough_barrier, settings.first_barrier)
        return interior_point(first, barrier, settings, ending_if_behind(rival) if rival else None)

    def _history(self, policy: SimplePolicy) -> History:
        if policy not in self._histories:
            self._histories[policy] = stock_under(self.problem, self.start, policy)
        return self._histories[policy]

    def distance(self, path: Solution, other: Solution) -> float:
        """Return the greatest difference of two paths' stocks, on the mesh and at the times of the ascents."""
        problem = self.problem
        times = self._closure.times
        times = times[self._closure.discount * times < _SETTINGS.counted]
        one, two = (moved(each.problem, each.at(times)[:, : problem.count], problem) for each in (path, other))
        scales = problem.scales(one, two, self.start)
        return max(problem.distance(one[..., t], two[..., t], scales) for t in range(len(times)))

    def uphill_directions(self, optimum: Solution) -> int | None:
        """Return in how many directions the value curves upwards, or None if the Hessian is singular."""
        if optimum not in self._uphill:
            self._uphill[optimum] = None
            with suppress(SolverError):
                self._uphill[optimum] = self.tasks.once(partial(uphill_directions, optimum))
        return self._uphill[optimum]


def valued(optimum: Solution) -> Solution | None:
    """Return a rough optimum at the barrier at which optima are compared, or None if it has a negative stock.

    Collocation undershoots an empty stock that starts to grow within a step. Unlike a true loss, that shrinks with the
    step, so such steps are halved first.
    """
    barrier = _SETTINGS.valuing_barriers[optimum.problem.space.dimension > 0]
    with suppress(SolverError):
        if optimum.barrier > barrier:
            optimum = interior_point(optimum, barrier, replace(SEEDED, first_barrier=optimum.barrier, regularisation=0))
        for _ in range(_SETTINGS.most_regriddings):
            finer = without_undershoots(optimum)
            if finer is None:
                break
            optimum = interior_point(optimum.under(finer), barrier, SEEDED)
    return optimum if optimum.problem.is_physical(optimum.unknowns) else None


def ending_if_behind(best: Solution) -> Callable[[Solution, float], None]:
    """Return a watch for one ascent, which raises `LeftBehind` once it will not catch up with `best`."""
    values: list[float] = []

    def watch(iterate: Solution, residual: float) -> None:
        if residual < _SETTINGS.nearly_feasible:
            values.append(iterate.objective)
        latest = values[-_SETTINGS.latest :]
        if len(latest) < _SETTINGS.latest:
            return
        is_slow = max(latest) - min(latest) < _SETTINGS.catching_up * (best.value - max(latest))
        if (is_slow or residual > _SETTINGS.diverging) and _is_far_behind(max(latest), best):
            raise LeftBehind(max(latest))

    return watch


def _is_far_behind(value: float, best: Solution) -> bool:
    return value < best.value - _SETTINGS.far_behind * best.value_scale
