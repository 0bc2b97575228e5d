"""The stationary optimum by the Lerner rule, and whether it can be optimal."""

import numpy as np

from fe_harvest.families.cohort import describe
from fe_harvest.families.cohort.adjoint import effort_derivatives, stationary
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.reference_points import crash_effort, efforts_up_to, falling_roots, under
from fe_harvest.families.cohort.rest_point import RestPoint, rest_point
from fe_harvest.families.cohort.years import Start, Years, discounts, memory_of
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.timeline import LONG_RUN
from fe_harvest.problem.outcome import Summary
from fe_harvest.problem.summaries import SecondOrder
from fe_harvest.runtime import journal

#: The search stops this share short of the crash effort, where there is no stock to take derivatives at.
_SHORT_OF_CRASH = 1e-6
#: The relative step of the central difference of exact gradients that gives the curvature.
_CURVATURE_STEP = 1e-4


def marginal_value(fishery: Fishery, effort: Numbers) -> Numbers:
    """Return what one year's extra effort gains now, less what it costs all later years."""
    state = under(fishery, np.atleast_1d(effort))
    weights = fishery.profit.gradient(state.results, LONG_RUN)
    margins = effort_derivatives(fishery, state.course, weights, stationary(fishery.discount_factor))
    return margins.reshape(np.shape(effort))


def stationary_effort(fishery: Fishery) -> float:
    """Return that of one stock under one effort, without regard to limits."""
    crash = crash_effort(fishery)
    limit = min(fishery.long_run_bounds.upper[0], crash * (1 - _SHORT_OF_CRASH) if crash else np.inf)
    candidates = falling_roots(lambda effort: marginal_value(fishery, effort), efforts_up_to(limit)) if limit else []
    candidates += [0.0] * bool(marginal_value(fishery, 0.0) <= 0) + [limit] * bool(marginal_value(fishery, limit) > 0)
    return float(max(candidates, key=lambda effort: under(fishery, effort).profit))


def stationary_point(fishery: Fishery) -> RestPoint:
    """Return the stationary optimum within the limits. One effort is scanned, which finds corners and cliffs too."""
    fishery.require_long_run()
    if fishery.is_plain:
        effort = stationary_effort(fishery)
        if np.all(under(fishery, effort).slacks >= 0):
            return RestPoint(np.array([effort]), np.zeros(len(fishery.limits)))
    return rest_point(fishery)


def second_order(fishery: Fishery, effort: float, is_held: bool) -> SecondOrder:
    """Return the curvature of the value in one year's effort, which must not be positive at an optimum.

    That says nothing of an effort that a bound or a limit holds.
    """
    state = under(fishery, effort)
    start = Start.of(fishery, state.numbers)._replace(year=int(LONG_RUN) if fishery.trend else 0)
    years = memory_of(fishery) + 1
    step = _CURVATURE_STEP * (effort or 1.0)
    counts = discounts(fishery, years + 1)
    gradients = []
    for change in (step, -step):
        # The second year is varied, since the first year's recruits are already born.
        varied = Years(fishery, (effort + change * (np.arange(years + 1) == 1))[:, None, None], start)
        gradients.append(varied.gradient(varied.profit_weights(counts))[1, 0, 0])
    curvature = float(gradients[0] - gradients[1]) / (2 * step * fishery.discount_factor)
    interior = 0 < effort < fishery.long_run_bounds.upper[0] and not is_held
    return {
        "curvature": curvature,
        "per_recruit": curvature / (float(state.recruits[0]) or 1.0),
        "can_be_optimal": curvature < 0 or not interior,
    }


def stationary_state(fishery: Fishery) -> Summary:
    return described_state(fishery, stationary_point(fishery))


def described_state(fishery: Fishery, point: RestPoint) -> Summary:
    """Return the summary of a stationary optimum, and note what is remarkable about it."""
    summary = describe.state_summary(fishery, point)
    if not fishery.is_plain:
        for name in (name for name, biomass in summary["species"].items() if not biomass["max"]):
            journal.note(f"The stationary efforts leave no {name}. To keep it, set a floor with limits.ssb_{name}.min.")
        return summary
    effort = summary["effort"]
    crash = crash_effort(fishery)
    if crash and effort > crash * (1 - 10 * _SHORT_OF_CRASH):
        # Under a hockey stick the stock is still whole there.
        if summary["ssb"] > np.sqrt(_SHORT_OF_CRASH) * under(fishery, 0.0).columns()["ssb"]:
            more = " At this discount it may pay to fish it out: `solve` tells." if fishery.discount_factor < 1 else ""
            journal.note(f"The stationary effort is at the edge of collapse: any more ends the stock.{more}")
        else:
            journal.note(
                "At this discount it pays to fish the stock out: the stationary effort is the one at which it crashes."
            )
    elif effort == fishery.long_run_bounds.upper[0] and fishery.fleets[0].upper is None:
        journal.note("Profit rises with effort for ever, so there is no stationary optimum: set max_effort, or a cost.")
    return summary | {"second_order": second_order(fishery, effort, is_held=bool(point.prices.any()))}
