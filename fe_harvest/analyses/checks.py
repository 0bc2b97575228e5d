"""The evidence that a path is the optimum, in the words of the summary and the report."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fe_harvest.analyses.constant_effort import BestConstant
from fe_harvest.analyses.contest import Contest
from fe_harvest.problem.discretisation import Curvature, Discretisation, Refined, Replay
from fe_harvest.problem.search import NoSuchPlan, Plan
from fe_harvest.problem.summaries import Check
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class CheckTolerances:
    """The shares of the value by which a check may be missed."""

    replay: float = 2e-3
    maximum_principle: float = 1e-4
    #: An error estimate above this share leaves the value in doubt.
    accuracy: float = 0.2


_TOLERANCES = CheckTolerances()


def checks_of[P: Plan](
    contest: Contest[P],
    best: Refined[P],
    replay: Replay,
    constant: BestConstant | None,
) -> list[Check]:
    """Make every check. One that fails is also a note."""
    model = contest.model
    versions = contest.versions(best)
    checks = [
        _rivals(contest, best),
        *([_constant_efforts(constant)] if constant else []),
        _second_order(model.curvature(best, versions)),
        _replay(model, best.coarse, replay),
        *model.own_checks(best),
    ]
    for check in checks:
        # The answer may fall short of the optimum by what pulses or a rival would gain, whatever the grids.
        if "gain" in check:
            best.errors = best.errors | {"rival" if check["name"] == "rivals" else "pulses": check["gain"]}
    if best.error > _TOLERANCES.accuracy * best.plan.value_scale:
        error, value = (each * model.per_value for each in (best.error, best.plan.value))
        says = f"The estimated error, {error:.3g}, is large beside the value, {value:.3g}."
        says += "" if "pulses" in best.errors else " Ask for a --tolerance."
        checks.append(Check(name="accuracy", holds=False, says=says))
    for check in checks:
        if check["holds"] is False:
            journal.note(check["says"])
    return checks


def _rivals[P: Plan](contest: Contest[P], best: Refined[P]) -> Check:
    search = contest.search
    if len(search.tried) == 1:
        says = f"The search had one first guess ({search.tried[0]}), so it met no other optimum. {search.remark}"
        return Check(name="rivals", holds=None, says=says.strip())
    count = len({id(contest.outcomes.get(rough) or rough) for rough in search.optima})
    found = "one optimum" if count == 1 else f"{count} local optima"
    says = f"The search from {len(search.tried)} first guesses ({', '.join(search.tried)}) found {found}"
    says += contest.model.where(search.optima[0])
    if search.left_behind:
        says += f"; {len(search.left_behind)} of the ascents stayed far behind it"
    failed = sum(not isinstance(error, NoSuchPlan) for error in search.failures)
    if failed:
        says += f"; {failed} of the ascents failed"
    if contest.best is not best:
        says += f". One earns {contest.best.plan.value:.6g}, more than this seeded path."
        return Check(name="rivals", holds=False, says=says)
    unrefined = [rough for rough, outcome in contest.outcomes.items() if outcome is None]
    least_values = {rough: rough.value - contest.model.rough_excess(rough) for rough in unrefined}
    is_better = {rough: value > best.plan.value + best.error for rough, value in least_values.items()}
    if values := [rough.value for rough in unrefined if is_better[rough] or not search.origins[rough].is_accurate]:
        says += f". A rival worth about {max(values) * contest.model.per_value:.6g} could not be refined."
        if not any(is_better.values()):
            return Check(name="rivals", holds=None, says=says)
        return Check(name="rivals", holds=False, says=says, gain=max(values) - best.plan.value)
    says += ". It is this plan." if count == 1 else ". None earns more than this plan."
    return Check(name="rivals", holds=None if failed else True, says=says)


def _constant_efforts(constant: BestConstant) -> Check:
    says = "Constant efforts were tried across the ranges of all controls, and the best was improved by a search. "
    if constant.gain < -constant.error_estimate:
        return Check(name="constant efforts", holds=False, says=f"{says}It earns {-constant.gain:.3g} more.")
    return Check(name="constant efforts", holds=True, says=f"{says}It earns no more than this plan.")


def _second_order(curvature: Curvature | None) -> Check:
    if curvature is None:
        return Check(name="second order", holds=None, says="The curvature of the value was not computed for this plan.")
    if curvature.uphill:
        directions = "one direction" if curvature.uphill == 1 else f"{curvature.uphill} directions"
        says = f"The value curves upwards in {directions}: a nearby policy may earn more."
    elif curvature.tried is None:
        says = "The value curves downwards in every direction, so this is a local maximum."
    elif curvature.tried:
        says = f"No small change gains in the {curvature.tried} directions that Lanczos's method tried."
    else:
        says = "Every effort is at a bound from which no small change gains, so this is a local maximum."
    return Check(name="second order", holds=not curvature.uphill, says=says)


def maximum_principle_check(gains: Mapping[str, float], value_scale: float, allowance: float) -> Check:
    """Judge what pulses of each control to another level would gain. `allowance` is what the grids explain."""
    name = max(gains, key=gains.__getitem__, default="")
    if gains.get(name, 0.0) <= _TOLERANCES.maximum_principle * value_scale + allowance:
        says = "No other level within a control's range raises the Hamiltonian along this policy."
        return Check(name="maximum principle", holds=True, says=says)
    says = (
        f"A quite different level of {name} raises the Hamiltonian, so pulses to it would earn more than this policy: "
        f"by about {gains[name]:.2g} at most."
    )
    return Check(name="maximum principle", holds=False, says=says, gain=gains[name])


def _replay[P: Plan](model: Discretisation[P], plan: P, replay: Replay) -> Check:
    if not math.isfinite(replay.earned):
        return Check(name="replay", holds=None, says="The stock could not be simulated under the policy.")
    earned = replay.earned * model.per_value
    promised = plan.value * model.per_value
    says = f"Applied without feedback, the policy{model.where(plan)} earns {earned:.6g} of {promised:.6g}."
    allowed = _TOLERANCES.replay * plan.value_scale + replay.allowance
    return Check(name="replay", holds=bool(abs(replay.earned - plan.value) <= allowed), says=says)
