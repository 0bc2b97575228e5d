"""The verbs of the cohort family."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.best_path import best_path
from fe_harvest.analyses.diagram import describe_sweep
from fe_harvest.analyses.sensitivities import sensitivities
from fe_harvest.errors import InputError
from fe_harvest.families.cohort import equilibrium, pulses
from fe_harvest.families.cohort.discretisation import CohortDiscretisation, LimitedDiscretisation
from fe_harvest.families.cohort.plan import EffortPlan
from fe_harvest.families.cohort.stationary import stationary_effort, stationary_state
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.families.cohort.years import Years, discounts, memory_of
from fe_harvest.numerics.kernel import Expr, Numbers
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.discretisation import Envelope
from fe_harvest.problem.outcome import Outcome, Summary, Table, table_of
from fe_harvest.problem.summaries import CohortLimits
from fe_harvest.runtime import journal

_COLUMNS = ("effort", "yield", "ssb", "profit")


@dataclass(frozen=True)
class Horizons:
    """How many years are followed when there is no horizon."""

    #: Efforts are free until the discount leaves this share, for at most so many years.
    free_years: tuple[float, int] = (1e-4, 300)
    #: SLSQP is dense, so a plan with limits gets fewer.
    free_years_with_limits: tuple[float, int] = (1e-2, 100)
    #: A simulation runs until the discount leaves this share, for at most `longest_simulation` years.
    negligible: float = 1e-12
    longest_simulation: int = 20_000
    #: A long-run mean is taken over so many years, which hold a whole number of cycles of every length up to ten.
    mean_years: int = 2520


_SETTINGS = Horizons()


@dataclass(frozen=True)
class Parameters:
    """A case's parameters, the formulas that use them by key, and the stock with one of them changed."""

    levels: Mapping[str, float]
    terms: Mapping[str, Expr]
    stock_at: Callable[[str, float], Stock]


class _OfStock(Envelope):
    """An envelope that is given as a function of the stock."""

    def __init__(self, stock: Stock, parameters: Parameters, function: Callable[[Stock], float], is_mean: bool) -> None:
        self.parameters = parameters.levels
        self.terms = parameters.terms
        self.is_mean = is_mean
        self.here = function(stock) if parameters.levels else 0.0
        self._stock_at = parameters.stock_at
        self._function = function

    def __call__(self, name: str, value: float) -> float:
        with journal.without_notes():
            return self._function(self._stock_at(name, value))


def _stationary_value(stock: Stock) -> float:
    """Return the value of the stationary optimum, solved again. Without a discount it is the profit."""
    profit = float(equilibrium.equilibrium(stock, stationary_effort(stock)).profit)
    return profit / (1 - stock.discount_factor or 1)


def _state(stock: Stock) -> Summary:
    return stationary_state(stock) | {"reference_points": equilibrium.reference_points(stock)}


def _note_limits(stock: Stock, policy: str, ssb: Numbers) -> None:
    """Only `solve` keeps to the limits, and nobody should think that the other verbs do."""
    floor = stock.limits.min_ssb
    if floor is not None or stock.limits.max_catch_change is not None:
        lowest = float(np.min(ssb))
        breach = f" Under {policy} the spawning biomass is as low as {lowest:.6g}, below limits.min_ssb."
        journal.note(f"Only `solve` keeps to [limits].{breach if floor is not None and lowest < floor else ''}")


def steady(stock: Stock, parameters: Parameters | None) -> Outcome:
    """Find the stationary optimum and the reference points, and with `parameters` the sensitivities."""
    state = _state(stock)
    if parameters:
        is_mean = stock.discount_factor == 1
        state["sensitivities"] = sensitivities(_OfStock(stock, parameters, _stationary_value, is_mean))
    _note_limits(stock, "this effort", state["ssb"])
    points = {name: effort for name, effort in state["reference_points"].items() if effort is not None}
    rows = []
    for name, effort in points.items():
        there = equilibrium.equilibrium(stock, effort).columns()
        rows.append({"name": name, "effort": effort} | {key: float(value) for key, value in there.items()})
    shown = 1.1 * points["f_crash"] if "f_crash" in points else 2 * max(state["effort"], *points.values(), 0.1)
    by_age = {
        "age": stock.ages,
        "weight": stock.weight,
        "mortality": stock.mortality,
        "selectivity": stock.selectivity,
        "maturity": stock.maturity,
    }
    by_age["abundance"] = equilibrium.equilibrium(stock, state["effort"]).numbers
    return Outcome(
        state, {"curves": equilibrium.curves(stock, shown), "reference_points": table_of(rows), "ages": by_age}
    )


def periodic(
    stock: Stock,
    period: float | None,
    max_period: float | None,
    varied: tuple[Callable[[float], Stock], float, float] | None = None,
) -> Outcome:
    asked = period or max_period or len(stock.ages)
    if asked != int(asked) or not 1 <= asked <= 60:
        raise InputError(f"a period of yearly cohorts is a whole number of years from 1 to 60, not {asked:g}")
    longest = max(int(asked), len(stock.ages))
    values = pulses.pulse_values(stock, longest)
    holds = pulses.is_locally_optimal(stock, longest)
    cycle, tried = pulses.best_cycle(stock, [int(asked)] if period else list(range(1, int(asked) + 1)))
    _note_limits(stock, "the cycle", cycle["lowest_ssb"])
    summary = {
        "constant": _state(stock),
        "pulse_values": values,
        "lifespan": pulses.lifespans(stock, longest),
        "pulse_is_local_optimum": holds,
        "cycle": cycle,
    }
    tables: dict[str, Table] = {
        "pulses": {"length": np.arange(1, longest + 1), "value_per_recruit": values, "local_optimum": holds},
        "periods": tried,
        "cycle": {"year": np.arange(cycle["period"]), "effort": cycle["efforts"]},
    }
    if stock.recruitment is not None or stock.cost.uses_stock or stock.cost.of_effort(1.0):
        journal.note(
            "Ideal pulses are valued for each recruit and before costs. The best cycle counts costs and recruitment."
        )
    if varied:
        summary["overtakes_at"], tables["overtaking"] = pulses.overtaking(*varied, longest)
        if summary["overtakes_at"] is None:
            journal.note("Pulses and constant effort do not change places in this range.")
    return Outcome(summary, tables)


def solve(stock: Stock, parameters: Parameters) -> Outcome:
    if stock.discount_factor == 1 and not stock.horizon:
        raise InputError(
            "`solve` needs a discount_factor below 1, or a horizon. For the long-run mean use `steady` and `periodic`"
        )
    if stock.max_effort is None:
        journal.note(f"The case has no max_effort, so effort was held below {stock.effort_limit:.4g}.")
    if stock.abundance is None:
        journal.note("The table has no abundance, so the plan starts from the unfished stock.")
    model = CohortDiscretisation(EffortPlan.of_plan(stock, *_SETTINGS.free_years))
    free = best_path(model)
    best = free.best.plan
    summary = free.summary()
    if stock.limits.min_ssb is None and stock.limits.max_catch_change is None:
        summary["residual"] = model.solved.residual(best.unknowns)
    else:
        model = LimitedDiscretisation(EffortPlan.of_plan(stock, *_SETTINGS.free_years_with_limits), best)
        limited = best_path(model, compares=False, name="limited")
        without = max(best.value, limited.best.plan.value)
        best = limited.best.plan
        # The constant effort is not held to the limits.
        constant = summary["best_constant"]
        summary = limited.summary() | {
            "best_constant": constant and constant | {"gain": best.value - constant["value"]},
            "limits": CohortLimits(value_without=without, cost=without - best.value, min_ssb=stock.limits.min_ssb),
        }
    journal.note(
        "The value is not concave in the efforts. This is the best plan that a "
        "global search found; it is not proven optimal."
    )
    summary |= {
        "efforts": best.unknowns,
        "sensitivities": sensitivities(_OfStock(stock, parameters, model.lagrangian(best), is_mean=False)),
        "target": stationary_state(stock),
    }
    return Outcome(summary, {"path": model.plan.years(best.unknowns).table()})


def simulate(stock: Stock, efforts_in: Callable[[Array], Array]) -> Outcome:
    beta = stock.discount_factor
    if stock.horizon:
        years = stock.horizon
    elif beta < 1:
        years = int(min(np.log(_SETTINGS.negligible) / np.log(beta), _SETTINGS.longest_simulation)) + 2
    else:
        years = memory_of(stock) + _SETTINGS.mean_years
    asked = np.broadcast_to(efforts_in(np.arange(years, dtype=float)), years)
    if not np.isfinite(asked).all():
        raise InputError(f"the policy for effort is not a number in year {np.argmin(np.isfinite(asked))}")
    efforts = np.clip(asked, 0, np.inf if stock.max_effort is None else stock.max_effort)
    if np.any(efforts != asked):
        journal.note("The policy went beyond 0 or max_effort and was held within them.")
    run = Years(stock, efforts[:, None])
    _note_limits(stock, "this policy", run.ssb)
    weights = discounts(stock, years, 0 if stock.horizon else 1 if beta < 1 else _SETTINGS.mean_years)
    return Outcome(
        {"value": float(weights @ run.profit[:, 0])},
        {"path": {name: column[:1000] for name, column in run.table().items()}},
    )


def branch(stock_at: Callable[[float], Stock], start: float, to: float) -> Outcome:
    def row_of(state: Summary) -> Summary:
        return {name: state[name] for name in _COLUMNS} | {"curvature": state["second_order"]["curvature"]}

    stage = journal.Stages("sweep")
    outcome = describe_sweep(np.linspace(start, to, 41), lambda p: stage(stationary_state, stock_at(p)), row_of)
    _note_limits(stock_at(to), "the last effort", outcome.summary["end"]["ssb"])
    outcome.summary["end"]["reference_points"] = equilibrium.reference_points(stock_at(to))
    return outcome
