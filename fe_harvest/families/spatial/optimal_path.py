"""The optimal path of a spatial model, with what only this family says of it: its target, rivals and exhaustion."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from fe_harvest.analyses.best_path import BestPath, best_path
from fe_harvest.analyses.restatement import mixtures
from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.spatial import cycling
from fe_harvest.families.spatial.branching.cycles import cycle_summary, with_finer_steps
from fe_harvest.families.spatial.branching.target_cycle import cycle_reached_by
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discretisation import SAME_PLAN, SpatialDiscretisation
from fe_harvest.families.spatial.keeping import Keeping, keeping_floor
from fe_harvest.families.spatial.long_run import LongRun
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.sensitivities import sensitivities_of
from fe_harvest.families.spatial.simulation.valuation import pulsed
from fe_harvest.families.spatial.solutions import describe, saved, switching
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted, tail_gap
from fe_harvest.model.restating.mixing import shares_of
from fe_harvest.problem.outcome import Outcome
from fe_harvest.problem.search import NoSuchPlan
from fe_harvest.problem.summaries import Mixing, Rival
from fe_harvest.runtime import journal

#: Without a discount or a horizon, the path is that for a discount of this share of the stock's own rate. It is the
#: path that in the end overtakes all others.
VANISHING_DISCOUNT = 1e-6
#: Targets whose values differ by less than this share are the same.
_SAME_TARGET = 2e-5


@dataclass
class OptimalPath:
    found: BestPath[Solution]
    model: SpatialDiscretisation

    @property
    def path(self) -> Solution:
        return self.found.best.plan

    @property
    def target(self) -> LongRun | None:
        return self.model.target(self.path)

    @property
    def valued(self) -> Solution:
        """The solution whose value is the objective. For a long-run mean that is the target."""
        return self.target.solution if self.model.mean_of and self.target else self.path

    def outcome(self) -> Outcome:
        """Return the summary, tables and fields of `solve`."""
        path = self.path
        target = self.target
        grid = path.closure.grid
        assert grid is not None
        is_mean = self.model.mean_of is not None
        keeps_start = self.model.request.start is not None
        keeping = self._keeping() if exhausted(path) and not (is_mean or self.found.is_quick) else None
        is_unsettled = path.closure.tail and not target and not exhausted(path)
        cycle = self._cycle() if is_unsettled or (target and target.defect) else None
        if is_unsettled and not cycle:
            journal.note("The path has not settled when the discount has made the rest worthless, so it has no target.")
        if not path.problem.is_physical(path.unknowns):
            journal.note("The stock becomes negative on this path. Give it a `min` if it must not.")
        summary = self.found.summary() | {
            "value": self.valued.value,
            "is_mean": is_mean,
            "target": cycle_summary(cycle) if cycle else target and target.summary(),
            "exhausts": exhausted(path),
            "keeping_value": keeping and keeping.value,
            "keeping_share": keeping and keeping.share,
            "switches": switching.switches(switching.snapped(path)) if path.problem.magnitudes.linear else {},
            "sensitivities": {} if self.found.is_quick else sensitivities_of(self.valued, keeps_start),
            "rivals": [] if is_mean else self._rivals(),
            "horizon": grid.edges[-1],
            "time_steps": len(grid.edges) - 1,
            "distance_to_target": tail_gap(path) if path.closure.tail and not is_mean else None,
            "mesh": path.problem.space.facts(),
        }
        if mixing := self._mixing():
            summary["mixing"] = mixing
        outcome = Outcome(summary)
        outcome.tables["path"], outcome.fields["path"] = describe.over_time(path)
        if cycle:
            outcome.tables["cycle"], outcome.fields["target"] = describe.over_time(cycle)
        elif target:
            outcome.fields["target"] = describe.states_fields([target.solution])
        return outcome

    def _cycle(self) -> Solution | None:
        """Return the cycle of a period of its own that the path leads to. It is sought on the first mesh."""
        path = self.path
        coarse = self.found.best.coarse
        model = path.problem.model
        if self.model.mean_of or model.period or model.trend or model.restatement:
            return None
        cycle = self.model.tasks_on(coarse).once(partial(cycle_reached_by, coarse))
        with suppress(SolverError):
            return cycle and with_finer_steps(cycle.on(path.problem))
        return None

    def _mixing(self) -> dict[str, Mixing]:
        """Return the mixtures of the long run, or else those of the path, with what practical pulses earn."""
        path = self.path
        model = path.problem.model
        weights = path.closure.weights / path.closure.weights.sum()
        found = mixtures(model, {header: float(weights @ column) for header, column in path.accounts.items()})
        if self.target:
            found |= mixtures(model, self.target.solution.means)
        if found and not self.model.mean_of:
            coarse = self.found.best.coarse
            shares = [share for name in found for share in shares_of(model, name)]
            period, loss = self.model.tasks_on(coarse).once(partial(pulsed, coarse, shares))
            for mixing in found.values() if math.isfinite(loss) else ():
                mixing["pulse_period"] = period
                mixing["pulse_value"] = path.value - loss
        return found

    def _rivals(self) -> list[Rival]:
        """Return the other plans that were found, and note if one is as good as the answer."""
        best = self.found.best
        contest = self.found.contest
        rivals = list(contest.search.rivals)
        known = [rival["target_value"] for rival in rivals if rival["value"] is not None]
        for candidate in contest.candidates:
            if candidate is best or self.model.direct.distance(candidate.coarse, best.coarse) <= SAME_PLAN:
                continue
            # Direct ascent may have found the path to another target too.
            rival = _as_rival(candidate.plan)
            worth = rival["target_value"]
            if not any(worth and other and abs(worth - other) < _SAME_TARGET * abs(worth) for other in known):
                rivals.append(rival)
        for rough in contest.search.optima:
            if not contest.outcomes.get(rough):
                rivals.append(_as_rival(contest.sharpened.get(rough, rough)))
                rivals[-1]["reason"] = "valued on the grids of the search"
        values = [rival["value"] for rival in rivals if rival["value"] is not None]
        if values and contest.best is best and best.plan.value - max(values) < best.error:
            journal.note("Another plan is worth the same, to within the error estimate.")
        return rivals

    def _keeping(self) -> Keeping | None:
        """Return the best plan that keeps the stocks, and refuse the answer if that earns more."""
        best = self.found.best
        contest = self.found.contest
        keeping = self._best_keeping(set(exhausted(best.plan)))
        if keeping and keeping.value > best.plan.value + best.error + contest.margin():
            raise SolverError(
                f"a plan that keeps the stock earns {keeping.value:.6g}, more than the best plan that was "
                f"found ({best.plan.value:.6g}), so that plan is no optimum"
            )
        if not all(isinstance(error, NoSuchPlan) for error in contest.search.failures):
            journal.note("Direct ascent failed from a first guess, so a better plan may have been missed.")
        return keeping

    def _best_keeping(self, gone: set[str]) -> Keeping | None:
        """Return the best local optimum that keeps these stocks, or else the optimum above a floor."""
        contest = self.found.contest
        for rough in contest.search.optima:
            if rough not in contest.outcomes and not gone & set(exhausted(rough)):
                contest.refine(rough)
                break
        values = [each.plan.value for each in contest.candidates if not gone & set(exhausted(each.plan))]
        if values:
            return Keeping(max(values))
        with suppress(SolverError, InputError), journal.without_notes():
            return self.model.tasks.once(partial(keeping_floor, self.model, sorted(gone)))
        return None


def _as_rival(path: Solution) -> Rival:
    tail = path.closure.tail
    if not tail:
        return Rival(target_value=None, value=path.value)
    return Rival(target_value=float(path.accounts["profit"][-tail:].mean() / path.problem.discount), value=path.value)


def optimal_path(request: Request) -> OptimalPath:
    model = request.model
    if request.seed:
        saved.edges(request.seed)
    if model.discount or model.horizon:
        discretisation = SpatialDiscretisation(request)
        return OptimalPath(
            best_path(discretisation, request.tolerance, request.compares, quick=request.quick), discretisation
        )
    model.require_long_run()
    rate = VANISHING_DISCOUNT * DiscreteProblem(model, request.meshes.space(0)).rate
    discretisation = SpatialDiscretisation(replace(request, model=model.discounted(rate)), mean_of=model)
    found = OptimalPath(best_path(discretisation, request.tolerance, False, quick=request.quick), discretisation)
    if found.target is None:
        raise SolverError("the best path settles into no steady state or cycle, so it has no long-run mean")
    return found


def path_outcome(request: Request) -> Outcome:
    """Return the outcome of `solve`, also for stocks that cycle by themselves."""
    model = request.model
    notes = len(journal.notes())
    found = optimal_path(request)
    if request.quick:
        return found.outcome()
    is_replayed = any(check["name"] == "replay" and check["holds"] for check in found.found.checks)
    horizon = (
        None if is_replayed or model.horizon or model.period or model.trend else cycling.cycling_horizon(found.path)
    )
    if horizon:
        journal.say("the stocks may cycle by themselves, so the plan is solved again on short steps")
        finite = None
        with suppress(SolverError), journal.under_prefix("cycling-"), journal.without_notes():
            finite = optimal_path(replace(request, model=replace(model, horizon=horizon), seed=None, compares=False))
        if finite and not cycling.are_alike(found.path, finite.path):
            del journal.notes()[notes:]
            return _continued_for_ever(finite)
    return found.outcome()


def _continued_for_ever(finite: OptimalPath) -> Outcome:
    path = finite.path
    horizon = path.closure.times[-1]
    outcome = finite.outcome()
    if cycling.keeps_cycling(path):
        course = "The stocks go on cycling under the best policy."
    else:
        course = (
            "The best policy steers the stocks into a state that they would spiral away from. Holding them there takes "
            "small corrections, so the policy earns less if it is applied without feedback."
        )
    journal.note(
        f"{course} The plan is solved to the time {horizon:.3g}, and its last part is shaped by that end. "
        "Its middle is taken to go on for ever."
    )
    value, of_horizon = cycling.continued(path)
    is_mean = not path.closure.discount
    errors = {part: error / horizon if is_mean else error for part, error in outcome.summary["errors"].items()}
    errors["horizon"] = of_horizon
    outcome.summary |= {"value": value, "is_mean": is_mean, "errors": errors, "error_estimate": sum(errors.values())}
    # Those of a plan with a horizon are not those of the case.
    outcome.summary |= {"sensitivities": {}, "rivals": []}
    return outcome
