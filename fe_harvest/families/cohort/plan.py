"""The best sequence of efforts. The value is not concave in it, so the search is global but proves nothing."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from fe_harvest.errors import SolverError
from fe_harvest.families.cohort.stock import Stock
from fe_harvest.families.cohort.years import Years, discounts, memory_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: A plan has at least so many free years, and its constant tail is followed for at most so many.
_FEWEST_FREE_YEARS, _LONGEST_TAIL = 5, 60
#: The least weight, beside the greatest, by which an unknown is scaled. Later years are lost in rounding anyway.
_LEAST_WEIGHT = 1e-8
#: Sequences that are run at once, which keeps their arrays in the processor's cache.
_BATCH = 50
#: The revenue that scales the value is taken with at least this share of the greatest effort, so that it is not zero.
_LEAST_EFFORT = 1e-2
#: L-BFGS-B stops only at rounding in the value, or at this gradient in percent of the revenue.
_STOPPING = {"ftol": 1e-15, "gtol": 1e-8}
#: Iterations of L-BFGS-B: to compare shifted plans, to compare starts, and for the best plan.
_SHIFT_ITERATIONS, _START_ITERATIONS, _FINAL_ITERATIONS = 30, 60, 2000
#: The pulse patterns that are optimised, and the best optima that are then shifted.
_PATTERNS_TRIED, _PLANS_SHIFTED = 8, 3
#: The most rounds of shifts, and the years in which one may start.
_SHIFT_ROUNDS, _SHIFTED_YEARS = 12, 100
#: Values that differ by less than this share count as equal.
TIE = 1e-7
#: The greatest `residual` of a plan that is reported.
_TOLERANCE = 1e-5


@dataclass
class EffortPlan:
    """Efforts chosen by a few unknowns: year t takes unknown `index[t]` and counts `weights[t]`."""

    stock: Stock
    index: Array
    weights: Array

    @classmethod
    def of_plan(cls, stock: Stock, negligible: float, most: int) -> "EffortPlan":
        """Free efforts until the discount leaves only `negligible`, then one effort for ever."""
        if stock.horizon:
            return cls(stock, np.arange(stock.horizon), discounts(stock, stock.horizon))
        free = int(np.clip(np.log(negligible) / np.log(stock.discount_factor), _FEWEST_FREE_YEARS, most))
        years = free + min(memory_of(stock), _LONGEST_TAIL) + 1
        return cls(stock, np.minimum(np.arange(years), free), discounts(stock, years, 1))

    @property
    def size(self) -> int:
        return int(self.index.max()) + 1

    @property
    def scale(self) -> Array:
        """Makes late unknowns weigh as much as early ones."""
        shares = np.bincount(self.index, self.weights)
        return np.sqrt(np.maximum(shares / shares.max(), _LEAST_WEIGHT)) * self.stock.exposure.max()

    def values(self, unknowns: Array) -> Array:
        """Of each column."""
        chunks = np.array_split(unknowns, unknowns.shape[1] // _BATCH + 1, axis=1)
        return np.concatenate([self.weights @ Years(self.stock, chunk[self.index]).profit for chunk in chunks])

    def value_and_gradient(self, unknowns: Array) -> tuple[float, Array]:
        years = Years(self.stock, unknowns[self.index][:, None])
        return float(self.weights @ years.profit[:, 0]), np.bincount(
            self.index, years.gradient(self.weights[:, None])[:, 0]
        )

    def revenue_scale(self, unknowns: Array) -> float:
        years = Years(self.stock, np.maximum(unknowns, _LEAST_EFFORT * self.stock.effort_limit)[self.index][:, None])
        return float(self.weights @ abs(years.revenue[:, 0])) or 1.0

    def local_optimum(self, start: Array, iterations: int = 300) -> tuple[Array, float]:
        """The efforts and the value that L-BFGS-B reaches from `start`."""
        scale, revenue = self.scale, self.revenue_scale(start)

        def negative(scaled: Array) -> tuple[float, Array]:
            value, gradient = self.value_and_gradient(scaled / scale)
            return -100 * value / revenue, -100 * gradient / scale / revenue

        bounds = np.column_stack([0 * scale, self.stock.effort_limit * scale])
        options = {"maxiter": iterations, **_STOPPING}
        found = minimize(negative, start * scale, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
        return np.clip(found.x / scale, 0, self.stock.effort_limit), -found.fun * revenue / 100

    def residual(self, unknowns: Array) -> float:
        """The size of the projected gradient, relative to the revenue."""
        scale = self.scale
        step = self.value_and_gradient(unknowns)[1] / scale**2 / self.revenue_scale(unknowns)
        return float(np.linalg.norm((np.clip(unknowns + step, 0, self.stock.effort_limit) - unknowns) * scale))


def pulse_patterns(years: int, periods: list[int], limit: float) -> Array:
    """Columns of one to three fishing years in each period, at every phase."""
    year = np.arange(years)
    patterns = [
        level * ((year - phase) % period < width)
        for period in periods
        for phase in range(period)
        for width in range(1, min(3, period - 1) + 1)
        for level in (limit, limit / 4)
    ]
    return np.reshape(patterns, (-1, years)).T


def _neighbours(efforts: Array, years: int, limit: float) -> Array:
    """Changes that no gradient sees: the later plan a year earlier or later, or a year switched."""
    changed = []
    for year in range(min(years, len(efforts) - 1)):
        if year and efforts[year] == efforts[year - 1] == 0:
            continue
        changed += [np.append(np.delete(efforts, year), efforts[-1]), np.insert(efforts, year, 0.0)[:-1]]
        changed += [np.insert(efforts, year, efforts[year])[:-1], efforts.copy(), efforts.copy()]
        changed[-1][year : year + 2] = efforts[year : year + 2][::-1]
        changed[-2][year] = 0.0 if efforts[year] else limit
    return np.transpose(changed) if changed else efforts[:, None]


def best_constant(plan: EffortPlan) -> tuple[float, float]:
    constant = EffortPlan(plan.stock, 0 * plan.index, plan.weights)
    levels = np.append(0.0, np.geomspace(1e-3, 1, 40))[None] * plan.stock.effort_limit
    effort, value = constant.local_optimum(levels[:, np.argmax(constant.values(levels))])
    return float(effort[0]), value


def _shifted(plan: EffortPlan, efforts: Array, value: float) -> tuple[Array, float]:
    for _ in range(_SHIFT_ROUNDS):
        journal.say(f"searching: value {value:.8g}", routine=True)
        journal.poll()
        nearby = _neighbours(efforts, _SHIFTED_YEARS, plan.stock.effort_limit)
        promising = nearby.T[np.argsort(-plan.values(nearby), kind="stable")[:2]]
        trial = max((plan.local_optimum(start, _SHIFT_ITERATIONS) for start in promising), key=lambda entry: entry[1])
        if trial[1] <= value + TIE * abs(value):
            break
        efforts, value = trial
    return efforts, value


def search(plan: EffortPlan) -> tuple[Array, float]:
    """Optimise the best of many pulse patterns and a constant, then improve them by shifts."""
    limit, ages = plan.stock.effort_limit, len(plan.stock.ages)
    patterns = pulse_patterns(plan.size, list(range(2, min(ages + 4, 20))), limit)
    screened = plan.values(patterns)
    rng = np.random.default_rng(0)
    constant = np.full(plan.size, best_constant(plan)[0])
    perturbed = np.clip(constant * rng.uniform(0.5, 1.5, plan.size), 0, limit)
    starts = [constant, perturbed, *patterns.T[np.argsort(-screened, kind="stable")[:_PATTERNS_TRIED]]]
    stage = journal.Stages("search")
    found = sorted(
        (stage(plan.local_optimum, start, _START_ITERATIONS) for start in starts), key=lambda entry: -entry[1]
    )
    improved = [stage(_shifted, plan, np.array(efforts), value) for efforts, value in found[:_PLANS_SHIFTED]]
    efforts, value = plan.local_optimum(np.array(max(improved, key=lambda entry: entry[1])[0]), _FINAL_ITERATIONS)
    if not plan.residual(efforts) < _TOLERANCE:
        raise SolverError(
            f"the plan's gradient stayed at {plan.residual(efforts):.1e}: check that cost and recruitment are smooth"
        )
    return efforts, value
