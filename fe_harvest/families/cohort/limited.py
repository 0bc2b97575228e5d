"""The best plan under a floor on spawning biomass and a cap on the yearly change in catch."""

import functools

import numpy as np
from scipy.optimize import minimize

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.cohort.plan import EffortPlan, best_constant
from fe_harvest.families.cohort.years import Years
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: How much of the free plan's pulses is mixed into the constant effort, for each start.
_PULSE_SHARES = (0.0, 0.1, 0.6)
#: The constant start is lowered by this factor until it keeps the floor, or is this share of the greatest effort.
_LOWERING, _LOWEST_START = 0.9, 1e-3
#: SLSQP stops at this change of the value, in percent of the revenue.
_STOPPING = {"maxiter": 400, "ftol": 1e-7}
#: The share by which a limit may be missed.
_FEASIBILITY = 1e-6


class _Constraints:
    """Rows that are linear in the years' spawning biomass and catch, and must not be negative."""

    def __init__(self, plan: EffortPlan) -> None:
        stock, limits, years = plan.stock, plan.stock.limits, len(plan.index)
        self.plan, self.closed, unit = plan, 0, np.eye(years)
        on_ssb, on_catch, offsets = [np.zeros((0, years))], [np.zeros((0, years))], [np.zeros(0)]
        if limits.min_ssb is not None:
            unfished = Years(stock, np.zeros((years, 1))).ssb[:, 0]
            if unfished[-1] <= limits.min_ssb:
                raise InputError(
                    f"limits.min_ssb is {limits.min_ssb:g}, but without any fishing the spawning "
                    f"biomass only reaches {unfished[-1]:.6g}"
                )
            below = np.flatnonzero(unfished < limits.min_ssb)
            self.closed = int(below[-1]) + 1 if len(below) else 0
            if self.closed:
                journal.note(
                    "The stock is below limits.min_ssb, so the fishery stays closed at least until "
                    f"year {self.closed}, when the floor is reached."
                    + " The cap on the change in catch holds from then on."
                    * (limits.max_catch_change is not None)
                )
            rows = unit[self.closed :] / limits.min_ssb
            on_ssb, on_catch, offsets = [rows], [0 * rows], [-np.ones(len(rows))]
        if limits.max_catch_change is not None:
            size = float(Years(stock, np.full((years, 1), best_constant(plan)[0])).catch.mean()) or 1.0
            first = self.closed + (limits.last_catch is None or self.closed > 0)
            for sign in (1, -1):
                rows = ((limits.max_catch_change + sign) * np.eye(years, k=-1) - sign * unit)[first:] / size
                on_ssb.append(0 * rows)
                on_catch.append(rows)
                offsets.append(
                    (np.arange(first, years) == 0) * (limits.max_catch_change + sign) * (limits.last_catch or 0) / size
                )
        self.on_ssb, self.on_catch = np.concatenate(on_ssb), np.concatenate(on_catch)
        self.offsets = np.concatenate(offsets)

    def slack(self, efforts: Array) -> Array:
        years = Years(self.plan.stock, efforts[self.plan.index][:, None])
        return self.on_ssb @ years.ssb[:, 0] + self.on_catch @ years.catch[:, 0] + self.offsets

    def jacobian(self, efforts: Array) -> Array:
        plan = self.plan
        years, unit = Years(plan.stock, efforts[plan.index][:, None]), np.eye(len(plan.index))
        by_year = self.on_ssb @ years.gradient(ssb=unit).T if self.on_ssb.any() else 0.0
        by_year = by_year + (self.on_catch @ years.gradient(catch=unit).T if self.on_catch.any() else 0.0)
        return by_year @ np.eye(plan.size)[plan.index]


def limited_search(plan: EffortPlan, free_efforts: Array) -> tuple[Array, float]:
    """Sequential quadratic programming from a constant effort, and from softened free pulses."""
    constraints, scale, limit = _Constraints(plan), plan.scale, plan.stock.effort_limit
    upper = np.where(np.arange(plan.size) < constraints.closed, 0.0, limit)
    constant, pulses = np.full(plan.size, best_constant(plan)[0]), np.resize(free_efforts, plan.size)
    floors = constraints.on_ssb.any(axis=1)
    while constant[0] > _LOWEST_START * limit and np.any(constraints.slack(np.minimum(constant, upper))[floors] < 0):
        constant *= _LOWERING
    percent = plan.revenue_scale(constant) / 100

    @functools.lru_cache(maxsize=1)
    def negative(raw: bytes) -> tuple[float, Array]:
        journal.poll()
        value, gradient = plan.value_and_gradient(np.frombuffer(raw) / scale)
        return -value / percent, -gradient / scale / percent

    rows = {
        "type": "ineq",
        "fun": lambda x: constraints.slack(x / scale),
        "jac": lambda x: constraints.jacobian(x / scale) / scale,
    }

    def attempt(share: float) -> tuple[Array, float] | None:
        start = np.minimum((1 - share) * constant + share * pulses, upper) * scale
        result = minimize(
            lambda x: negative(x.tobytes()), start, jac=True, bounds=np.column_stack([0 * upper, upper * scale]),
            constraints=rows, method="SLSQP", options=_STOPPING,
        )  # fmt: skip
        efforts = np.clip(result.x / scale, 0, upper)
        journal.say(f"within the limits: value {-result.fun * percent:.8g}, {result.message.lower()}")
        if result.success and constraints.slack(efforts).min(initial=0) > -_FEASIBILITY:
            return efforts, plan.value_and_gradient(efforts)[0]
        return None

    stage = journal.Stages("limited")
    found = [(np.array(entry[0]), entry[1]) for share in _PULSE_SHARES if (entry := stage(attempt, share))]
    if not found:
        raise SolverError(
            "no plan within the limits was found. They may contradict each other or max_effort: loosen one"
        )
    return max(found, key=lambda entry: entry[1])
