"""The best plan under a floor on spawning biomass and a cap on the yearly change in catch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.cohort.minimising import minimised
from fe_harvest.families.cohort.plan import EffortPlan, Efforts
from fe_harvest.families.cohort.years import Years
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class LimitSettings:
    """How a plan that keeps the limits is started and judged."""

    #: The constant start is lowered by this factor until it keeps the floor.
    lowering: float = 0.9
    #: It is not lowered below this share of the greatest effort.
    lowest_start: float = 1e-3
    #: Pulses are lowered to the floor by so many bisections.
    bisections: int = 8
    #: The share by which a limit may be missed.
    feasibility: float = 1e-6


_SETTINGS = LimitSettings()
#: SLSQP stops at this change of the value, in percent of the revenue.
_STOPPING = {"maxiter": 400, "ftol": 1e-7}


class Constraints:
    """Rows that are linear in the years' spawning biomass and catch, and must not be negative."""

    def __init__(self, plan: EffortPlan) -> None:
        stock = plan.stock
        limits = plan.stock.limits
        years = len(plan.index)
        self.plan = plan
        self.closed = 0
        unit = np.eye(years)
        on_ssb = [np.zeros((0, years))]
        on_catch = [np.zeros((0, years))]
        offsets = [np.zeros(0)]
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
            on_ssb = [rows]
            on_catch = [0 * rows]
            offsets = [-np.ones(len(rows))]
        if limits.max_catch_change is not None:
            size = float(Years(stock, np.full((years, 1), plan.constant_effort)).catch.mean()) or 1.0
            first = self.closed + (limits.last_catch is None or self.closed > 0)
            for sign in (1, -1):
                rows = ((limits.max_catch_change + sign) * np.eye(years, k=-1) - sign * unit)[first:] / size
                on_ssb.append(0 * rows)
                on_catch.append(rows)
                offsets.append(
                    (np.arange(first, years) == 0) * (limits.max_catch_change + sign) * (limits.last_catch or 0) / size
                )
        self.on_ssb = np.concatenate(on_ssb)
        self.on_catch = np.concatenate(on_catch)
        self.offsets = np.concatenate(offsets)

    def slack(self, efforts: Array) -> Array:
        years = self.plan.years(efforts)
        return self.on_ssb @ years.ssb[:, 0] + self.on_catch @ years.catch[:, 0] + self.offsets

    def within_floor(self, patterns: Array) -> Array:
        """Return each column of efforts times the greatest factor up to 1 with which it keeps the floor."""
        is_floor = self.on_ssb.any(axis=1)
        patterns = np.minimum(patterns, self.upper[:, None])
        low = np.zeros(patterns.shape[1])
        for halvings in range(1, _SETTINGS.bisections + 1):
            ssb = Years(self.plan.stock, (patterns * (low + 0.5**halvings))[self.plan.index]).ssb
            keeps = np.all(self.on_ssb[is_floor] @ ssb + self.offsets[is_floor, None] >= 0, axis=0)
            low += keeps * 0.5**halvings
        return patterns * low

    def jacobian(self, efforts: Array) -> Array:
        plan = self.plan
        years = plan.years(efforts)
        unit = np.eye(len(plan.index))
        by_year = self.on_ssb @ years.gradient(ssb=unit).T if self.on_ssb.any() else 0.0
        by_year = by_year + (self.on_catch @ years.gradient(catch=unit).T if self.on_catch.any() else 0.0)
        return by_year @ np.eye(plan.size)[plan.index]

    @property
    def upper(self) -> Array:
        """The greatest effort of each unknown, which is 0 while the fishery must stay closed."""
        return np.where(np.arange(self.plan.size) < self.closed, 0.0, self.plan.stock.effort_limit)

    @cached_property
    def constant(self) -> Array:
        """The best constant effort, lowered until it keeps the floor."""
        efforts = np.full(self.plan.size, self.plan.constant_effort)
        is_floor = self.on_ssb.any(axis=1)
        lowest = _SETTINGS.lowest_start * self.plan.stock.effort_limit
        while efforts[0] > lowest and np.any(self.slack(np.minimum(efforts, self.upper))[is_floor] < 0):
            efforts *= _SETTINGS.lowering
        return efforts

    def local_optimum(self, start: Array) -> Efforts:
        """Return what sequential quadratic programming reaches from these efforts, if that keeps the limits."""
        plan = self.plan
        scale = plan.scale
        loss_unit = -plan.revenue_scale(self.constant) / 100
        rows = {
            "type": "ineq",
            "fun": lambda x: self.slack(x / scale),
            "jac": lambda x: self.jacobian(x / scale) / scale,
        }
        result = minimised(
            plan.scaled_objective(loss_unit),
            np.minimum(start, self.upper) * scale,
            bounds=np.outer(self.upper * scale, [0, 1]),
            constraints=rows,
            method="SLSQP",
            options=_STOPPING,
        )
        efforts = np.clip(result.x / scale, 0, self.upper)
        journal.say(f"within the limits: value {result.loss * loss_unit:.8g}, {result.message.lower()}")
        if not result.success or self.slack(efforts).min(initial=0) < -_SETTINGS.feasibility:
            raise SolverError(
                "no plan within the limits was found. They may contradict each other or max_effort: loosen one"
            )
        return Efforts(efforts, plan.forward(efforts))

    def multipliers(self, efforts: Array) -> Array:
        """Return the price of each row at an optimum: those that bind cancel the gradient in the free efforts."""
        plan = self.plan
        plan.forward(efforts)
        gradient = plan.backward(efforts) / plan.scale
        binds = self.slack(efforts) < 10 * _SETTINGS.feasibility
        near = _SETTINGS.feasibility * plan.stock.effort_limit
        is_free = (efforts > near) & (efforts < self.upper - near)
        prices = np.zeros(len(binds))
        if binds.any() and is_free.any():
            prices[binds] = nnls(-(self.jacobian(efforts) / plan.scale)[binds][:, is_free].T, gradient[is_free])[0]
        return prices
