"""The best plan under limits on totals, and under a cap on the yearly change in catch."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fe_harvest.errors import InputError, LimitNotMet
from fe_harvest.families.cohort.describe import calendar_year
from fe_harvest.families.cohort.fishery import Bounds, Limit
from fe_harvest.families.cohort.plan import EffortPlan, Efforts
from fe_harvest.families.cohort.results import Variable
from fe_harvest.families.cohort.years import Years
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.augmented_lagrangian import Multipliers, within_limits


@dataclass(frozen=True)
class LimitSettings:
    """How a plan that keeps the limits is started and judged."""

    #: The constant start is lowered by this factor until it keeps the limits.
    lowering: float = 0.9
    #: It is not lowered below this share of the greatest effort.
    lowest_start: float = 1e-3
    #: Pulses are lowered to the limits by so many bisections.
    bisections: int = 8
    #: The share by which a limit may be missed, and the iterations of L-BFGS-B between two updates of the prices.
    feasibility: float = 2e-7
    iterations: int = 500
    #: The same for the plans that are only compared.
    rough_feasibility: float = 3e-3
    rough_iterations: int = 25
    #: The stiffness of the penalty with which a rough optimum is finished.
    last_stiffness: float = 30.0


_SETTINGS = LimitSettings()


class Constraints:
    """Rows that must not be negative. Each is linear in the years' quantities: the limits' slacks, and the whole yield.

    With `since`, only the years from that one on count, as those of a cycle that has settled.
    """

    def __init__(self, plan: EffortPlan, since: int = 0) -> None:
        fishery = plan.fishery
        count = len(plan.index)
        self.plan = plan
        self._since = since
        least = plan.years(plan.lower)
        #: The years for which the fishery stays closed, because a floor is not yet reached.
        self.closed = 0
        for limit, slack in zip(fishery.limits, least.slacks[:, 0].T, strict=True):
            self._require_reachable(limit, least, slack, since)
        first = max(since, self.closed)
        usual = plan.years(plan.repeated(plan.constant_efforts))
        levels = fishery.formulas(*(limit.level for limit in fishery.limits))(usual.results[:, 0], usual.times)
        #: What each limit's slack is measured in.
        self.sizes = np.where(levels.any(axis=0), abs(levels).max(axis=0), abs(usual.slacks[:, 0]).max(axis=0))
        self.sizes = np.where(self.sizes > 0, self.sizes, 1.0)
        year = sparse.eye_array(count, format="csr")
        quantity = np.eye(len(fishery.limits) + 1)
        #: For each block of rows: its key, and the year of each row.
        blocks = [(limit.key, np.arange(first if limit.closes else since, count)) for limit in fishery.limits]
        rows = [sparse.kron(year[years], quantity[[q]] / self.sizes[q]) for q, (_, years) in enumerate(blocks)]
        offsets = [np.zeros(len(years)) for _, years in blocks]
        if change := fishery.catch_change:
            size = float(usual.catch.mean()) or 1.0
            years = np.arange(since or first + (change.last_catch is None or first > 0), count)
            for sign in (1, -1):
                steps = (change.share + sign) * sparse.eye_array(count, k=-1, format="csr") - sign * year
                rows.append(sparse.kron(steps[years], quantity[[-1]] / size))
                offsets.append((years == 0) * (change.share + sign) * (change.last_catch or 0) / size)
                blocks.append(("limits.max_catch_change", years))
        self.matrix = sparse.vstack(rows, format="csr")
        self.offsets = np.concatenate(offsets)
        self.keys = [key for key, years in blocks for _ in years]
        self.years = np.concatenate([years for _, years in blocks])
        self._blocks = np.concatenate([np.full(len(years), number) for number, (_, years) in enumerate(blocks)])
        #: The rows of limits that less effort keeps.
        self._is_eased = (self._blocks < len(fishery.limits)) & (self.slacks_of(least)[:, 0] >= 0)

    def _require_reachable(self, limit: Limit, least: Years, slack: Array, since: int) -> None:
        """No effort keeps more fish than the least does."""
        fishery = self.plan.fishery
        is_floor = limit.side == "min" and all(each.kind in ("ssb", "biomass") for each in fishery.uses(limit.slack))
        below = np.flatnonzero((slack < 0) & (least.times >= since))
        if not is_floor or (not len(below) and slack[-1] > 0) or not fishery.uses(limit.total):
            return
        total, level = fishery.formulas(limit.total, limit.level)(least.results[:, 0], least.times).T
        if limit.closes and slack[-1] <= 0:
            raise InputError(
                f"{limit.key} is {level[-1]:g}, but without any fishing the spawning "
                f"biomass only reaches {total[-1]:.6g}"
            )
        if limit.closes:
            self.closed = int(below[-1]) + 1
            capped = " The cap on the change in catch holds from then on." * bool(fishery.catch_change)
            reached = calendar_year(fishery, self.closed)
            journal.note(
                f"The stock is below {limit.key}, so the fishery stays closed at least until year {reached:g}, "
                f"when the floor is reached.{capped}"
            )
        elif len(below) and len(fishery.uses(limit.total)) == 1:
            first, last = (calendar_year(fishery, year) for year in below[[0, -1]])
            later = f'Let it start later, as "{level[below[-1]]:g} * (year >= {last + 1:g})" does'
            raise LimitNotMet(
                f"{limit.key} cannot be met: with the least effort, {limit.name} is {total[below[0]]:.6g} in year "
                f"{first:g}, below {level[below[0]]:.6g}. {later if slack[-1] > 0 else 'Lower it'}"
            )

    def slacks_of(self, years: Years) -> Array:
        """Return the rows of each sequence, shaped (row, sequence)."""
        quantities = np.concatenate([years.slacks, years.catch[..., None]], axis=2)
        return np.asarray(
            self.matrix @ quantities.swapaxes(1, 2).reshape(self.matrix.shape[1], -1) + self.offsets[:, None]
        )

    def slack(self, efforts: Array) -> Array:
        return self.slacks_of(self.plan.years(efforts))[:, 0]

    def weights_of(self, years: Years, combinations: Array) -> Array:
        """Return the derivatives of these combinations of the rows in the results: (year, combination, result)."""
        fishery = years.fishery
        by_quantity = np.reshape(combinations @ self.matrix, (len(combinations), len(years.times), -1)).swapaxes(0, 1)
        of_limits = by_quantity[..., :-1] @ fishery.slacks.gradient(years.results[:, 0], years.times)
        return np.asarray(of_limits + by_quantity[..., -1:] * fishery.layout.row(Variable("yield")))

    def lowered(self, patterns: Array) -> Array:
        """Return each column of efforts times the greatest factor up to 1 with which it keeps the limits."""
        patterns = np.minimum(patterns, self.upper[:, None])
        low = np.zeros(patterns.shape[1])
        for halvings in range(1, _SETTINGS.bisections + 1):
            batches = self.plan.batches(patterns * (low + 0.5**halvings))
            keeps = np.concatenate([np.all(self.slacks_of(each)[self._is_eased] >= 0, axis=0) for each in batches])
            low += keeps * 0.5**halvings
        return patterns * low

    @property
    def upper(self) -> Array:
        """The greatest level of each unknown, which is its least while the fishery must stay closed."""
        plan = self.plan
        return np.where(np.arange(plan.size) < self.closed * plan.width, plan.lower, plan.upper)

    @cached_property
    def constant(self) -> Array:
        """The best constant efforts, lowered until they keep the limits."""
        efforts = np.tile(self.plan.constant_efforts, self.plan.rows)
        lowest = _SETTINGS.lowest_start * self.plan.upper
        while np.any(efforts > lowest) and np.any(self.slack(np.minimum(efforts, self.upper))[self._is_eased] < 0):
            efforts *= _SETTINGS.lowering
        return efforts

    def first_multipliers(self) -> Multipliers:
        """Return prices of zero. The rows of a cycle count as much as all the years that repeat it."""
        plan = self.plan
        weights = plan.weights[self.years]
        if self._since:
            weights = np.full(len(self.years), plan.weights.sum() / plan.period)
        unit = plan.revenue_scale(self.constant) / plan.weights.sum()
        return Multipliers(self.keys, weights, np.zeros(len(weights)), unit)

    def open_plan(self) -> EffortPlan:
        """Return the plan with its efforts at their least while the fishery is closed."""
        plan = self.plan
        upper = np.where(np.arange(len(plan.index))[:, None] < self.closed, plan.bounds.lower, plan.bounds.upper)
        return EffortPlan(plan.fishery, plan.index, plan.period, Bounds(plan.bounds.lower, upper))

    def rough_optimum(self, start: Array) -> Efforts:
        """Return an optimum that nearly keeps the limits, with an estimate of the value of one that does."""
        return self._optimum(start, self.first_multipliers(), _SETTINGS.rough_feasibility, _SETTINGS.rough_iterations)

    def finished(self, rough: Efforts) -> Efforts:
        """Return the optimum that keeps the limits, from a rough one."""
        multipliers = replace(self.first_multipliers(), prices=rough.prices, stiffness=_SETTINGS.last_stiffness)
        found = self._optimum(rough.unknowns, multipliers, _SETTINGS.feasibility, _SETTINGS.iterations)
        return replace(found, value=self.plan.forward(found.unknowns))

    def _optimum(self, start: Array, first: Multipliers, feasibility: float, iterations: int) -> Efforts:
        plan = self.open_plan()
        latest = Efforts(start, np.nan)

        def maximise(multipliers: Multipliers) -> Array:
            nonlocal latest
            plan.penalty = PricedLimits(self, multipliers)
            found = plan.local_optimum(latest.unknowns, iterations)
            slacks = self.slack(found.unknowns)
            latest = replace(found, prices=multipliers.shifted(slacks))
            return slacks

        within_limits(first, maximise, feasibility)
        journal.say(f"within the limits: value {latest.value:.8g}", routine=True)
        return latest

    def multipliers(self, optimum: Efforts) -> Array:
        """Return the derivative of the value in the slack of each row."""
        return np.asarray(self.first_multipliers().weights * optimum.prices)

    def yearly_prices(self, multipliers: Array) -> Array:
        """Return what one more unit of each limit's slack earns in its own year's money, shaped (year, limit)."""
        plan = self.plan
        prices = np.zeros((len(plan.index), len(self.sizes)))
        own = self._blocks < len(self.sizes)
        prices[self.years[own], self._blocks[own]] = multipliers[own]
        prices /= self.sizes
        # The years of a constant tail share their efforts, and so their price.
        row = plan.index[:, 0] // plan.width
        shared = np.zeros((plan.rows, len(self.sizes)))
        np.add.at(shared, row, prices)
        return np.asarray((shared / np.bincount(row, plan.weights)[:, None])[row])


@dataclass
class PricedLimits:
    """The limits as the penalty of an augmented Lagrangian, whose prices several players can share."""

    constraints: Constraints
    multipliers: Multipliers

    def __call__(self, years: Years) -> Array:
        return np.asarray(self.multipliers.penalty(self.constraints.slacks_of(years).T))

    def weights(self, years: Years) -> Array:
        return self.constraints.weights_of(years, self.multipliers.pull(self.constraints.slacks_of(years)[:, 0])[None])
