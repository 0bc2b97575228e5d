"""The verbs of the cohort family."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.best_path import best_path
from fe_harvest.analyses.sensitivities import sensitivities
from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.cohort import describe, pulses
from fe_harvest.families.cohort.branch_diagram import branch
from fe_harvest.families.cohort.discretisation import CohortDiscretisation, LimitedDiscretisation
from fe_harvest.families.cohort.equilibrium import equilibrium
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.plan import EffortPlan
from fe_harvest.families.cohort.reference_points import curves, reference_points, under
from fe_harvest.families.cohort.rotation import unrotated
from fe_harvest.families.cohort.simulation import note_broken_limits, simulate
from fe_harvest.families.cohort.stationary import stationary_point, stationary_state
from fe_harvest.numerics.kernel import is_zero
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.discretisation import Envelope
from fe_harvest.problem.outcome import Outcome, Summary, Table, state_row, table_of
from fe_harvest.problem.summaries import CohortLimits
from fe_harvest.runtime import journal

__all__ = ["branch", "periodic", "simulate", "solve", "steady"]

#: Gives the fishery with one parameter changed.
type Varied = Callable[[str, float], Fishery]


@dataclass(frozen=True)
class Horizons:
    """How many years are followed when there is no horizon."""

    #: Efforts are free until the discount leaves this share, for at most so many years.
    free_years: tuple[float, int] = (1e-4, 300)
    #: A plan with limits gets fewer, since the prices of far years converge slowly.
    free_years_with_limits: tuple[float, int] = (1e-2, 100)


HORIZONS = Horizons()


class _OfFishery(Envelope):
    """An envelope that is given as a function of the fishery."""

    def __init__(self, fishery: Fishery, varied: Varied, function: Callable[[Fishery], float], is_mean: bool) -> None:
        self.parameters = fishery.parameters
        self.terms = fishery.terms
        self.is_mean = is_mean
        self.here = function(fishery) if fishery.parameters else 0.0
        self._varied = varied
        self._function = function

    def __call__(self, name: str, value: float) -> float:
        with journal.without_notes():
            return self._function(self._varied(name, value))


def _stationary_value(fishery: Fishery) -> float:
    """Return the value of the stationary optimum, solved again. Without a discount it is the profit."""
    profit = float(equilibrium(fishery, stationary_point(fishery).efforts).profit)
    return profit / (1 - fishery.discount_factor or 1)


def _state(fishery: Fishery) -> Summary:
    return stationary_state(fishery) | ({"reference_points": reference_points(fishery)} if fishery.is_plain else {})


def steady(fishery: Fishery, varied: Varied | None) -> Outcome:
    """Find the stationary optimum, and one stock's reference points. If it can be `varied`, the sensitivities too."""
    state = _state(fishery)
    if varied:
        is_mean = fishery.discount_factor == 1
        state["sensitivities"] = sensitivities(_OfFishery(fishery, varied, _stationary_value, is_mean))
    if not fishery.is_plain:
        return Outcome(state, {"states": table_of([{"state": 0, **state_row(state)}])})
    points = {name: effort for name, effort in state["reference_points"].items() if effort is not None}
    rows = []
    for name, effort in points.items():
        there = under(fishery, effort).columns()
        rows.append({"name": name, "effort": effort} | {key: float(value) for key, value in there.items()})
    shown = 1.1 * points["f_crash"] if "f_crash" in points else 2 * max(state["effort"], *points.values(), 0.1)
    table = fishery.table
    by_age = {
        "age": fishery.stocks[0].ages,
        "weight": table.weight,
        "mortality": table.mortality,
        "selectivity": table.selectivity[0],
        "maturity": table.maturity,
        "abundance": under(fishery, state["effort"]).numbers,
    }
    return Outcome(state, {"curves": curves(fishery, shown), "reference_points": table_of(rows), "ages": by_age})


def periodic(
    fishery: Fishery,
    period: float | None,
    max_period: float | None,
    varied: tuple[Callable[[float], Fishery], float, float] | None = None,
) -> Outcome:
    ages = max(len(stock.ages) for stock in fishery.stocks)
    asked = period or max_period or ages
    if asked != int(asked) or not 1 <= asked <= 60:
        raise InputError(f"a period of yearly cohorts is a whole number of years from 1 to 60, not {asked:g}")
    if varied and not fishery.is_plain:
        raise InputError("'parameter' compares pulses that take every fish of one stock, and this case has fleets")
    constant = _state(fishery)
    cycle, tried, years = pulses.best_cycle(fishery, [int(asked)] if period else list(range(1, int(asked) + 1)))
    note_broken_limits(years, "The cycle keeps the limits once it has settled. On the way there it")
    summary: Summary = {"constant": constant, "cycle": cycle}
    efforts = (
        {"effort": cycle["efforts"]} if fishery.is_plain else {f"effort_{n}": e for n, e in cycle["efforts"].items()}
    )
    tables: dict[str, Table] = {"periods": tried, "cycle": {"year": np.arange(cycle["period"]), **efforts}}
    if not fishery.is_plain:
        return Outcome(summary, tables)
    longest = max(int(asked), ages)
    values = pulses.pulse_values(fishery, longest)
    holds = pulses.is_locally_optimal(fishery, longest)
    summary |= {"pulse_values": values, "lifespan": pulses.lifespans(fishery, longest), "pulse_is_local_optimum": holds}
    ideal = {"length": np.arange(1, longest + 1), "value_per_recruit": values, "local_optimum": holds}
    if fishery.stocks[0].recruitment or not (is_zero(fishery.fleets[0].cost) and is_zero(fishery.common_profit)):
        journal.note(
            "Ideal pulses are valued for each recruit and before costs. The best cycle counts costs and recruitment."
        )
    if varied:
        summary["overtakes_at"], tables["overtaking"] = pulses.overtaking(*varied, longest)
        if summary["overtakes_at"] is None:
            journal.note("Pulses and constant effort do not change places in this range.")
    return Outcome(summary, {"pulses": ideal, **tables})


def require_end(fishery: Fishery, verb: str) -> None:
    """Refuse a plan whose value would be infinite, and note what the case leaves to a default."""
    if fishery.discount_factor == 1 and not fishery.horizon:
        raise InputError(
            f"`{verb}` needs a discount_factor below 1, or a horizon. For the long-run mean use `steady` and `periodic`"
        )
    for fleet, limit in zip(fishery.fleets, fishery.bounds(np.zeros(1)).upper[0], strict=True):
        if fleet.upper is None:
            lacks = "The case has no max_effort" if fishery.is_plain else f"controls.{fleet.name} has no max"
            journal.note(f"{lacks}, so {fleet.name} was held below {limit:.4g}.")
    for stock in (stock for stock in fishery.stocks if stock.abundance is None):
        table = "The table" if fishery.is_plain else f"The table of {stock.name}"
        journal.note(f"{table} has no abundance, so the plan starts from the unfished stock.")


def solve(fishery: Fishery, varied: Varied | None, quick: bool = False) -> Outcome:
    require_end(fishery, "solve")
    plan = EffortPlan.of_plan(fishery, *HORIZONS.free_years)
    rivals = None if fishery.has_limits or quick else unrotated(plan)
    model = CohortDiscretisation(plan, rivals.starts() if rivals else None)
    free = best_path(model, quick=quick)
    best = free.best.plan
    summary = free.summary()
    prices: dict[str, Array] = {}
    if not fishery.has_limits:
        summary["residual"] = model.solved.residual(best.unknowns)
    else:
        model = LimitedDiscretisation(EffortPlan.of_plan(fishery, *HORIZONS.free_years_with_limits), best)
        limited = best_path(model, compares=False, name="limited", quick=quick)
        without = max(best.value, limited.best.plan.value)
        best = limited.best.plan
        yearly = model.constraints.yearly_prices(model.constraints.multipliers(best))
        prices = describe.by_total(fishery, yearly)
        # The constant effort is not held to the limits.
        constant = summary["best_constant"]
        summary = limited.summary() | {
            "best_constant": constant and constant | {"gain": best.value - constant["value"]},
            "limits": _limits(model.plan, best.unknowns, yearly, without, best.value),
        }
    if not quick:
        journal.note(
            "The value is not concave in the efforts. This is the best plan that a "
            "global search found; it is not proven optimal."
        )
    if rivals:
        summary["rotation"] = rivals.summary(best.value)
    envelope = _OfFishery(fishery, varied, model.lagrangian(best), is_mean=False) if varied else None
    summary |= {
        "efforts": describe.named_efforts(fishery, best.unknowns.reshape(model.plan.rows, -1)),
        "sensitivities": sensitivities(envelope) if envelope else {},
        "target": _target(fishery),
    }
    years = model.plan.years(best.unknowns)
    path = describe.history(years) | {f"limit_price_{name}": price for name, price in prices.items()}
    return Outcome(summary, {"path": path, "numbers": describe.numbers_at_age(years)})


def _target(fishery: Fishery) -> Summary | None:
    """Return the stationary optimum if there is one. A plan does not depend on it."""
    if np.isinf(fishery.settling_time):
        return None
    try:
        return stationary_state(fishery)
    except (InputError, SolverError) as error:
        journal.note(f"There is no stationary optimum to set beside this plan: {error}.")
        return None


def _limits(plan: EffortPlan, unknowns: Array, prices: Array, without: float, value: float) -> CohortLimits:
    """The stock that chokes the others is that whose limits would earn most if they were all 1% looser."""
    fishery = plan.fishery
    years = plan.years(unknowns)
    totals = fishery.formulas(*(limit.total for limit in fishery.limits))(years.results[:, 0], years.times)
    rents = np.zeros(len(fishery.stocks))
    for limit, rent in zip(fishery.limits, plan.weights @ (prices * abs(totals)), strict=True):
        stocks = {each.stock for each in fishery.uses(limit.total) if each.kind != "effort"}
        if len(stocks) == 1 and (stock := stocks.pop()) is not None:
            rents[stock] += rent
    # A limit chokes only what a fleet catches together with other stocks.
    rents *= (fishery.grounds.sum(axis=1) > 1) @ fishery.grounds
    floors = [fishery.formulas(each.level)(years.results[0, 0], 0.0)[0] for each in fishery.limits if each.closes]
    means = plan.weights @ prices / plan.weights.sum()
    return CohortLimits(
        value_without=without,
        cost=without - value,
        min_ssb=float(floors[0]) if floors else None,
        prices={name: float(price) for name, price in describe.by_total(fishery, means).items()},
        choke=fishery.stocks[int(np.argmax(rents))].name if rents.any() else None,
    )
