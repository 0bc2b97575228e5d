"""The optimal path of a model: the best of the paths to steady states and of the referee's plans."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.spatial import checks
from fe_harvest.families.spatial.constant import BestConstant, best_constant, revalued
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.direct_ascent import Referee
from fe_harvest.families.spatial.guesses.targets import Rival
from fe_harvest.families.spatial.keeping import Keeping, keeping_floor
from fe_harvest.families.spatial.long_run import LongRun, target_of
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible
from fe_harvest.families.spatial.optimisation.local_solve import GeneralSolver, first_problem, tail_gap
from fe_harvest.families.spatial.plan import Planner
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.solutions import saved
from fe_harvest.families.spatial.solutions.second_order import is_concave
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted
from fe_harvest.families.spatial.solutions.structure import has_control_law, reaches_floor
from fe_harvest.families.spatial.valuation import replayed
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: Without a discount or a horizon, the path is that for a discount of this share of the stock's own rate. It is
#: the path that in the end overtakes all others.
_VANISHING_DISCOUNT = 1e-6
#: Beside paths to steady states, the referee runs by default on at most this many nodes.
_MOST_REFEREED_NODES = 4000
#: The referee's plan is refined if it is behind by less than this share of the value, plus this many times the
#: difference between the referee's grids and the finest.
_CLOSE, _GRID_MARGIN = 2e-3, 2.0
#: Until that difference is known it is taken to be this share of the value.
_ROUGH_ERROR = 0.05
#: Values that differ by less than this share are equal, and the earlier plan stands.
_TIE = 1e-6
#: Of the referee's plans in space whose values differ by less than this share, only one is refined.
_TWINS = 2e-5


@dataclass(eq=False)
class Candidate:
    """A local optimum, solved to the end."""

    solution: Solution
    #: The same on the first mesh.
    coarse: Solution
    errors: dict[str, float]
    #: Where it leads, and how far from there it is at its horizon.
    target: LongRun | None = None
    gap: float | None = None

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    def beats(self, other: "Candidate") -> bool:
        margin = max(_TIE * other.solution.value_scale, min(self.error, other.error))
        return self.solution.value > other.solution.value + margin


@dataclass
class BestPath:
    best: Candidate
    rivals: list[Rival] = field(default_factory=list)
    #: How much more it is worth than the best rival.
    lead: float | None = None
    best_constant: BestConstant | None = None
    #: If it exhausts a stock: the best plan that does not.
    keeping: Keeping | None = None
    evidence: list[checks.Check] = field(default_factory=list)
    #: Whether the objective is the long-run mean, which is the target's profit.
    is_mean: bool = False


def best_path(request: Request) -> BestPath:
    model = request.model
    if request.seed:
        saved.edges(request.seed)
    if model.discount or model.horizon:
        contest = _Contest(request)
        return contest.result(contest.run())
    rate = _VANISHING_DISCOUNT * DiscreteProblem(model, request.meshes.space(0)).rate
    contest = _Contest(replace(request, model=model.discounted(rate)), seeks_targets=False)
    best = contest.run()
    if (target := target_of(best.solution, model)) is None:
        raise SolverError("the best path settles into no steady state or cycle, so it has no long-run mean")
    best = replace(best, target=target, errors={name: error * rate for name, error in best.errors.items()})
    earned = request.meshes.tasks_on(best.coarse.problem.space).once(partial(replayed, best.coarse))
    return BestPath(best, evidence=contest.evidence(best, earned, rate), is_mean=True)


def _unearned(path: Solution, earned: float) -> float:
    """The barrier lets a trickle be caught from an empty sea, which a steep profit values highly.

    This is what a replay lacks of the value, as far as twice the last profit, earned for all time, explains it.
    """
    return min(path.value - earned, float(2 * abs(path.accounts["profit"][-1]) * path.closure.weights.sum()))


def _are_twins(one: Solution, other: Solution) -> bool:
    return bool(one.problem.space.dimension) and abs(one.value - other.value) < _TWINS * one.value_scale


def _is_among(rival: Rival, target_values: list[float | None]) -> bool:
    value = rival["target_value"]
    return any(value and other and abs(value - other) < _TWINS * abs(value) for other in target_values)


class _Contest:
    def __init__(self, request: Request, seeks_targets: bool = True) -> None:
        self.request, self.problem = request, first_problem(request.model, request.meshes)
        self.seeks_targets = seeks_targets and has_control_law(self.problem) and not request.model.horizon
        self.tasks = request.meshes.tasks_on(self.problem.space)
        self.tasks.known(request.model)
        self.referee = Referee(self.tasks.known(self.problem), request.first_stock(self.problem), self.tasks)
        self.candidates: list[Candidate] = []
        #: The referee's plans that have been refined, or are a path that was found otherwise.
        self.settled: dict[Solution, Candidate | None] = {}
        self.collocated: dict[Solution, Solution] = {}
        self.planner: Planner | None = None
        self.failures: list[SolverError] = []
        self.beats_seed: float | None = None

    def run(self) -> Candidate:
        request, planner = self.request, self._planner() if self.seeks_targets else None
        is_refereed = not planner or request.thorough or self.problem.space.size <= _MOST_REFEREED_NODES
        ascents = partial(self.referee.searched, request.thorough)
        # From a saved state the search may be on a distributed mesh, and then it is no task for one rank.
        if planner and is_refereed and planner.problem(0).comm.size == self.problem.comm.size:
            both: Iterator[Any] = self.tasks.map([ascents, planner.search_task()])
            planner.first_search = both.__next__
            self._go_on_from(next(both))
        elif is_refereed:
            self._go_on_from(self.tasks.once(ascents))
        # A global optimum on a floor is no path of the canonical system, which knows no floors.
        if planner and not any(reaches_floor(each) and is_concave(each) for each in self.referee.optima[:1]):
            self._enter(partial(self._towards_target, planner, is_persistent=not self.referee.optima))
        if request.seed and not self.candidates:
            self._enter(self._seeded)
        is_seeded = bool(request.seed and self.candidates)
        if not self.referee.tried and not self.candidates:
            self._go_on_from(self.tasks.once(self.referee.searched))
        referee = self.referee
        if referee.tried and self._suspects_patterns():
            referee.search_patterns()
        self._refine_promising()
        if not self.candidates and self.planner and not self.planner.is_persistent:
            # The search for targets gave up early, because direct ascent had a plan.
            self._enter(partial(self._towards_target, self._planner(), is_persistent=True))
        if self.candidates:
            referee.reconsider(self._best().solution)
            self._refine_promising()
        else:
            raise self._failure()
        best = self._best()
        for optimum, refined in self.settled.items():
            if refined is None and optimum.value > best.solution.value + self._margin():
                raise SolverError(
                    f"direct ascent found a plan worth about {optimum.value:.4g}, more than the best that was solved "
                    f"to the end ({best.solution.value:.4g}), and refining it failed: {self.failures[-1]}"
                )
        if is_seeded and best is not self.candidates[0]:
            self.beats_seed = best.solution.value
            return self.candidates[0]
        return best

    def _go_on_from(self, referee: Referee) -> None:
        self.referee = referee
        if referee.is_in_doubt:
            referee.search_patterns()

    def _failure(self) -> Exception:
        failures = [*self.failures, *([] if self.referee.optima else [self.referee.failure()])]
        if isinstance(last := failures[-1], Infeasible | InputError):
            return last.refusal() if isinstance(last, Infeasible) else last
        return SolverError("; and ".join(dict.fromkeys(map(str, failures))))

    def _refine_promising(self) -> None:
        for optimum in self.referee.optima:
            if optimum in self.settled or not self._is_promising(optimum):
                continue
            twins = [each for rough, each in self.settled.items() if each and _are_twins(rough, optimum)]
            self.settled[optimum] = twins[0] if twins else self._refine(optimum)
            if twins and twins[0] is self._best():
                journal.note(
                    "Another plan is worth the same as far as the coarsest mesh can tell, as a mirror image is."
                )

    def _best(self) -> Candidate:
        best = self.candidates[0]
        for candidate in self.candidates[1:]:
            best = candidate if candidate.beats(best) else best
        return best

    def _suspects_patterns(self) -> bool:
        """Signs that patterned plans compete: a steady state with a defect, or a plan that direct ascent missed."""
        has_defect = any(each.target and each.target.defect for each in self.candidates)
        was_missed = any(each not in self.settled.values() for each in self.candidates)
        return has_defect or was_missed or bool(self.planner and self.planner.findings.met_defect)

    def _enter(self, find: Callable[[], Candidate]) -> Candidate | None:
        try:
            self.candidates.append(found := find())
        except SolverError as error:
            if self.request.tolerance and "tolerance" in str(error):
                raise
            self.failures.append(error)
            return None
        if own := self.referee.own(found.coarse):
            self.settled.setdefault(own, found)
        return found

    def _margin(self, solved_as: dict[Solution, Solution] | None = None) -> float:
        """How far from the true value that of a referee's plan may be, as it is or as it was solved again."""
        scale, rough = self._best().solution.value_scale, solved_as or {each: each for each in self.settled}
        errors = [
            abs(rough[key].value - each.solution.value) for key, each in self.settled.items() if each and key in rough
        ]
        return _GRID_MARGIN * max(errors, default=_ROUGH_ERROR * scale) + _CLOSE * scale

    def _is_promising(self, optimum: Solution) -> bool:
        """A close rival in space is first solved by collocation, which costs little and leaves half of the doubt."""
        if not self.candidates:
            return True
        best, margin = self._best().solution.value, self._margin()
        if optimum.value < best - margin:
            return False
        if not optimum.problem.space.dimension:
            return True
        if optimum not in self.collocated:
            try:
                self.collocated[optimum] = self._solver(optimum.problem, "rival").on_first_mesh(optimum)
            except SolverError:
                return True
        return self.collocated[optimum].value > best - min(margin / 2, self._margin(self.collocated))

    def _solver(self, first: DiscreteProblem, name: str) -> GeneralSolver:
        request = self.request
        return GeneralSolver(first, request.meshes, request.first_stock, request.tolerance, name)

    def _refine(self, optimum: Solution) -> Candidate | None:
        solver = self._solver(optimum.problem, f"plan{len(self.settled) or ''}")
        self.settled[optimum] = self._enter(lambda: self._refined(solver, self.collocated.get(optimum, optimum)))
        return self.settled[optimum]

    def _seeded(self) -> Candidate:
        assert self.request.seed is not None
        solver = self._solver(self.problem, "seeded")
        return self._refined(solver, solver.seeded(self.request.seed))

    def _refined(self, solver: GeneralSolver, first: Solution) -> Candidate:
        solution = solver.run(first)
        found = Candidate(solution, solver.coarse or solution, solver.errors(solution))
        if solution.closure.tail:
            found.target, found.gap = target_of(solution, self.request.model), tail_gap(solution)
        return found

    def _planner(self) -> Planner:
        request = self.request
        start: Callable[[DiscreteProblem], Array] | None = request.first_stock if request.start else None
        planner = Planner(request.model, request.meshes, request.tolerance, request.thorough, start)
        if seed := request.seed:
            planner.seed = lambda problem: (saved.edges(seed), saved.unknowns(seed, problem))
        return planner

    def _towards_target(self, planner: Planner, is_persistent: bool) -> Candidate:
        self.planner, planner.is_persistent = planner, is_persistent
        path = planner.run()
        solution, target = path.solution(), LongRun(path.target.solution, path.target.defect)
        return Candidate(solution, planner.coarse or solution, planner.errors(path), target, path.gap)

    def result(self, best: Candidate) -> BestPath:
        journal.say("checking the answer")
        earned, sought_constant = self._replay_and_constant(best.coarse)
        if exhausted(best.solution) and best.solution.barrier:
            best.errors["barrier"] = max(best.errors["barrier"], _unearned(best.solution, earned))
        found = BestPath(best, evidence=self.evidence(best, earned))
        if constant := sought_constant():
            found.best_constant = constant if best.coarse is best.solution else revalued(constant, best.solution)
            found.best_constant = found.best_constant.within(best.error, best.solution.value_scale)
        if exhausted(best.solution):
            found.keeping = self._keeping(best)
            if found.keeping and found.keeping.value > best.solution.value + best.error + self._margin():
                raise SolverError(
                    f"a plan that keeps the stock earns {found.keeping.value:.6g}, more than the best plan that was "
                    f"found ({best.solution.value:.6g}), so that plan is no optimum"
                )
            if self.referee.failures:
                journal.note("Direct ascent failed from a first guess, so a better plan may have been missed.")
        elif best.solution.closure.tail and not best.target:
            journal.note("The path has not settled when the discount has made the rest worthless, so it has no target.")
        found.rivals = self._rivals(best)
        values = [rival["value"] for rival in found.rivals if rival["value"] is not None]
        found.lead = best.solution.value - max(values) if values and self.beats_seed is None else None
        return found

    def _replay_and_constant(self, path: Solution) -> tuple[float, Callable[[], BestConstant | None]]:
        tasks = self.request.meshes.tasks_on(path.problem.space)
        both: Iterator[Any] = tasks.map([partial(replayed, path), partial(self._best_constant, path)])
        return next(both), both.__next__

    def _best_constant(self, path: Solution) -> BestConstant | None:
        if not self.request.compares:
            return None
        return best_constant(path, *self.request.meshes.first_nodal_with_tasks())

    def _rivals(self, best: Candidate) -> list[Rival]:
        def rival(path: Solution, reason: str | None = None) -> Rival:
            endless = path.accounts["profit"][-path.closure.tail :].mean() / (path.problem.discount or 1.0)
            entry = Rival(target_value=float(endless) if path.closure.tail else None, value=path.value)
            return entry | {"reason": reason} if reason else entry

        distinct = [each for each in self.candidates if self.referee.are_distinct(each.coarse, best.coarse)]
        found = list(self.planner.findings.rivals) if self.planner else []
        known = [each["target_value"] for each in found if each["value"] is not None]
        # The search for targets and the referee may have found the same one.
        found += [each for each in map(rival, (one.solution for one in distinct)) if not _is_among(each, known)]
        rough = (self.collocated.get(each, each) for each in self.referee.optima if not self.settled.get(each))
        return found + [rival(each, "found by direct ascent, and valued on its grids") for each in rough]

    def _keeping(self, best: Candidate) -> Keeping | None:
        """The best local optimum that keeps the stocks, or else the optimum above a floor."""
        gone = set(exhausted(best.solution))
        for optimum in (each for each in self.referee.optima if not gone & set(exhausted(each))):
            if optimum not in self.settled:
                self._refine(optimum)
                break
        if values := [each.solution.value for each in self.candidates if not gone & set(exhausted(each.solution))]:
            return Keeping(max(values))
        with suppress(SolverError, InputError), journal.without_notes():
            return self.tasks.once(partial(keeping_floor, self.request, self.problem, self.referee.start, sorted(gone)))
        return None

    def evidence(self, best: Candidate, earned: float, scale: float = 1.0) -> list[checks.Check]:
        """`earned` is by the replay of its policy."""
        own, findings = self.referee.own(best.coarse), self.planner and self.planner.findings
        targets = len(findings.rivals) + 1 if findings and findings.values and not self.request.seed else 0
        found = [
            checks.rivals(self.referee, own, targets, list(self.settled.values()).count(None), self.beats_seed),
            checks.second_order(self.referee, own),
            checks.replay(best.coarse, earned, scale),
            *([checks.defect(best.target)] if best.target and best.target.defect is not None else []),
            checks.concavity(best.coarse),
        ]
        for check in (check for check in found if check["holds"] is False):
            journal.note(check["says"])
        return found
