"""The best path of any family's model, with its evidence and its gain over the best constant effort."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from fe_harvest.analyses.checks import checks_of
from fe_harvest.analyses.constant_effort import BestConstant, beside_answer, best_constant
from fe_harvest.analyses.contest import Contest
from fe_harvest.problem.discretisation import Discretisation, Refined, Replay
from fe_harvest.problem.outcome import Summary
from fe_harvest.problem.search import Plan
from fe_harvest.problem.summaries import Check
from fe_harvest.runtime import journal


@dataclass
class BestPath[P: Plan]:
    best: Refined[P]
    #: The search and the other optima.
    contest: Contest[P]
    checks: list[Check]
    best_constant: BestConstant | None
    is_quick: bool = False

    def summary(self) -> Summary:
        """Return the keys of the summary of `solve` that all families have."""
        per_value = self.contest.model.per_value
        if self.is_quick:
            unknown: Summary = {"error_estimate": None, "errors": {}, "checks": [], "best_constant": None}
            return {"value": self.best.plan.value * per_value, "is_quick": True, **unknown}
        return {
            "value": self.best.plan.value * per_value,
            "error_estimate": self.best.error * per_value,
            "errors": {part: error * per_value for part, error in self.best.errors.items()},
            "checks": self.checks,
            "best_constant": self.best_constant and self.best_constant.summary(),
        }


def best_path[P: Plan](
    model: Discretisation[P],
    tolerance: float | None = None,
    compares: bool = True,
    name: str = "path",
    quick: bool = False,
) -> BestPath[P]:
    """Search, refine, challenge and check. The best constant effort is sought only if it `compares`.

    A `quick` one refines the first optimum that it finds, and does no more.
    """
    contest = Contest(model, tolerance, name)
    if quick:
        return BestPath(contest.first(), contest, [], None, is_quick=True)
    best = contest.run()
    replay, constant = _simulated(model, best, compares)
    if constant:
        challenged = contest.continued(model.challengers(contest.search, best.coarse, constant.summary()))
        if challenged is not best:
            best = challenged
            replay, constant = _simulated(model, best, compares)
    best.errors = model.errors_after(best, replay)
    constant = constant and beside_answer(model, constant, best)
    return BestPath(best, contest, checks_of(contest, best, replay, constant), constant)


def _simulated[P: Plan](
    model: Discretisation[P], best: Refined[P], compares: bool
) -> tuple[Replay, BestConstant | None]:
    journal.say("checking the answer")
    tasks: list[Callable[[], Any]] = [partial(model.replayed, best)]
    if compares:
        tasks.append(partial(best_constant, model, best.coarse))
    replay, *constants = model.tasks_on(best.coarse).map(tasks)
    return replay, constants[0] if compares else None
