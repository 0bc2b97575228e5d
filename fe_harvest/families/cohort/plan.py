"""Efforts chosen by a few unknowns, their value, and the local optimum near them."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from fe_harvest.analyses.constant_effort import best_levels
from fe_harvest.families.cohort.fishery import Bounds, Fishery
from fe_harvest.families.cohort.minimising import minimised
from fe_harvest.families.cohort.years import Years, discounts, memory_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.discretisation import ConstantEfforts, Trial
from fe_harvest.solvers.simulation import Simulation, Step

#: A plan has at least so many free years.
_FEWEST_FREE_YEARS = 5
#: Its constant tail is followed for at most so many years.
_LONGEST_TAIL = 60
#: Sequences that are run at once, which keeps their arrays in the processor's cache.
_BATCH = 50


@dataclass(frozen=True, eq=False)
class Efforts:
    """The unknowns of a plan, with their value."""

    unknowns: Array
    value: float
    #: How much rounding the kinks of the formulas changed that value.
    rounding: float = 0.0
    #: Under limits, the price of each of their rows.
    prices: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def value_scale(self) -> float:
        return abs(self.value) or 1.0


class Penalty(Protocol):
    """A term that is added to the value of a plan."""

    def __call__(self, years: Years) -> Array:
        """Return it for each sequence."""

    def weights(self, years: Years) -> Array:
        """Return its derivatives in the first sequence's results, shaped (year, 1, result)."""


class EffortPlan(Simulation[Array, Step, Array]):
    """In year t the fleet f takes the unknown `index[t, f]`, as far as its bounds allow.

    With a `period`, the last such years repeat for ever. All years are one step of the simulation, since they are
    explicit.
    """

    def __init__(self, fishery: Fishery, index: Array, period: int, bounds: Bounds | None = None) -> None:
        super().__init__()
        self.fishery = fishery
        self.index = index
        self.period = period
        self.bounds = bounds or fishery.bounds(np.arange(len(index), dtype=float))
        self.penalty: Penalty | None = None
        #: How much each year's profit counts.
        self.weights = discounts(fishery, len(index), period)
        self.size = int(index.max()) + 1
        #: The unknowns come in rows of so many: one for each fleet, or one for all.
        self.width = len(set(index[0]))
        is_free = self.bounds.lower < self.bounds.upper
        is_free |= ~self._over_unknowns(np.maximum, 1.0 * is_free).astype(bool)[index]
        self.lower = self._over_unknowns(np.minimum, np.where(is_free, self.bounds.lower, np.inf))
        self.upper = self._over_unknowns(np.maximum, np.where(is_free, self.bounds.upper, -np.inf))
        shares = np.bincount(index.ravel(), np.repeat(self.weights, index.shape[1]))
        sensitivity = self._over_unknowns(np.maximum, is_free * fishery.sensitivity)
        #: Makes late unknowns weigh as much as early ones, down to those that are lost in rounding anyway.
        self.scale = np.sqrt(np.maximum(shares / shares.max(), 1e-8)) * sensitivity

    def _over_unknowns(self, combine: np.ufunc, by_year: Array) -> Array:
        combined = np.zeros(self.size)
        combined[self.index] = by_year
        combine.at(combined, self.index, by_year)
        return combined

    @classmethod
    def by_rows(cls, fishery: Fishery, rows: Array, period: int) -> "EffortPlan":
        """Return the plan in which year t takes the row `rows[t]` of unknowns, which has one for each fleet."""
        count = len(fishery.fleets)
        return cls(fishery, count * rows[:, None] + np.arange(count), period)

    @classmethod
    def of_plan(cls, fishery: Fishery, negligible: float, most: int) -> "EffortPlan":
        """Return free efforts until the discount leaves only `negligible`, and then the same ones for ever."""
        if fishery.horizon:
            return cls.by_rows(fishery, np.arange(fishery.horizon), 0)
        free = int(np.clip(np.log(negligible) / np.log(fishery.discount_factor), _FEWEST_FREE_YEARS, most))
        years = free + min(memory_of(fishery), _LONGEST_TAIL) + 1
        return cls.by_rows(fishery, np.minimum(np.arange(years), free), 1)

    @property
    def rows(self) -> int:
        return self.size // self.width

    def on(self, fishery: Fishery) -> "EffortPlan":
        """Return the same unknowns and bounds for a fishery with another profit or recruitment."""
        other = copy.copy(self)
        other.fishery = fishery
        other.kept = {}
        return other

    def tied(self) -> "EffortPlan":
        """Return the plan in which all fleets have the same effort in each year."""
        return EffortPlan(self.fishery, self.index // self.width, self.period, self.bounds)

    def holding(self, fleets: Array, efforts: Array) -> "EffortPlan":
        """Return the plan in which these fleets keep these efforts, shaped (year, fleet)."""
        bounds = Bounds(*(np.where(fleets, efforts, bound) for bound in self.bounds))
        return EffortPlan(self.fishery, self.index, self.period, bounds)

    def rounded(self, share: float) -> "EffortPlan":
        """Return the same unknowns for the fishery with its kinks rounded, or itself if that has none."""
        fishery = self.fishery.rounded(share)
        return self if fishery is self.fishery else self.on(fishery)

    def years(self, unknowns: Array) -> Years:
        """Follow one vector of unknowns, or each column of a matrix of them."""
        efforts = unknowns.reshape(self.size, -1)[self.index].swapaxes(1, 2)
        return Years(self.fishery, np.clip(efforts, self.bounds.lower[:, None], self.bounds.upper[:, None]))

    def in_unknowns(self, unknowns: Array, by_effort: Array) -> Array:
        """Turn derivatives shaped (year, objective, fleet) into those in the unknowns, shaped (objective, unknown)."""
        lower, upper = self.bounds
        asked = np.clip(unknowns, self.lower, self.upper)[self.index]
        follows = (lower <= asked) & (asked <= upper) & (lower < upper)
        summed = np.zeros((self.size, by_effort.shape[1]))
        np.add.at(summed, self.index, by_effort.swapaxes(1, 2) * follows[..., None])
        return summed.T

    def march(self, controls: Array, first: int, held: Mapping[int, Step]) -> Iterator[Step]:
        years = self.years(controls)
        yield Step(None, years, years.profit[:, 0])

    def objective(self, profits: Array, last: Step) -> float:
        return float(self.weights @ profits + (self.penalty(last.unknowns)[0] if self.penalty else 0.0))

    def final_costate(self, controls: Array) -> tuple[None, Array]:
        return None, np.zeros(self.size)

    def transposed(self, number: int, step: Step, controls: Array, costate: None, gradient: Array) -> None:
        years = step.unknowns
        weights = years.profit_weights(self.weights) + (self.penalty.weights(years) if self.penalty else 0.0)
        gradient += self.in_unknowns(controls, years.gradient(weights))[0]

    def batches(self, unknowns: Array) -> Iterator[Years]:
        return map(self.years, np.array_split(unknowns, unknowns.shape[1] // _BATCH + 1, axis=1))

    def values(self, unknowns: Array) -> Array:
        """Return the value of each column."""
        values = (self.weights @ y.profit + (self.penalty(y) if self.penalty else 0) for y in self.batches(unknowns))
        return np.concatenate(list(values))

    def revenue_scale(self, unknowns: Array) -> float:
        """Return the revenue with at least a hundredth of the greatest effort, so that it is not zero."""
        years = self.years(np.maximum(unknowns, self.upper / 100))
        return float(self.weights @ abs(self.fishery.layout.of(years.results[:, 0], "revenue"))) or 1.0

    def scaled_objective(self, unit: float) -> Callable[[Array], tuple[float, Array]]:
        """Return the value in this unit and its gradient, as a function of the unknowns times `scale`."""

        def objective(scaled: Array) -> tuple[float, Array]:
            unknowns = scaled / self.scale
            return self.forward(unknowns) / unit, self.backward(unknowns) / self.scale / unit

        return objective

    def local_optimum(self, start: Array, iterations: int = 300) -> Efforts:
        """Return what L-BFGS-B reaches from `start`. It stops early only at rounding in the value or its gradient."""
        start = np.clip(start, self.lower, self.upper)
        loss_unit = -self.revenue_scale(start) / 100
        found = minimised(
            self.scaled_objective(loss_unit),
            start * self.scale,
            bounds=np.column_stack([self.lower * self.scale, self.upper * self.scale]),
            method="L-BFGS-B",
            options={"maxiter": iterations, "ftol": 1e-15, "gtol": 1e-8},
        )
        return Efforts(np.clip(found.x / self.scale, self.lower, self.upper), found.loss * loss_unit)

    def residual(self, unknowns: Array) -> float:
        """Return the size of the projected gradient, relative to the revenue."""
        scaled = unknowns * self.scale
        _, gradient = self.scaled_objective(self.revenue_scale(unknowns))(scaled)
        moved = np.clip(scaled + gradient, self.lower * self.scale, self.upper * self.scale)
        return float(np.linalg.norm(moved - scaled))

    def repeated(self, row: Array) -> Array:
        """Return the unknowns that take this row in every year."""
        return np.clip(np.tile(row, self.rows), self.lower, self.upper)

    @cached_property
    def constant_efforts(self) -> Array:
        """The best row of unknowns that is the same in every year."""
        efforts = SameEachYear(self)
        scanned = Efforts(efforts.first, efforts.trial(efforts.first).value)
        found = best_levels(efforts, efforts.first, scanned)
        return found.levels if found else efforts.first


class SameEachYear(ConstantEfforts):
    """The same efforts in every year of a plan. The search starts from the best of a scan, fleet by fleet."""

    def __init__(self, like: EffortPlan) -> None:
        self._plan = plan = EffortPlan(like.fishery, like.index % like.width, like.period, like.bounds)
        plan.penalty = like.penalty
        shares = np.append(0.0, np.geomspace(1e-3, 1, 40))
        scanned = plan.lower[:, None] + (plan.upper - plan.lower)[:, None] * shares
        first = scanned[:, np.argmax(plan.values(scanned))]
        for fleet in range(plan.size) if plan.size > 1 else ():
            varied = np.where((np.arange(plan.size) == fleet)[:, None], scanned, first[:, None])
            first = varied[:, np.argmax(plan.values(varied))]
        units = np.maximum(first, scanned[:, 1])
        names = [fleet.name for fleet in like.fishery.fleets][: plan.size]
        ranges = np.column_stack([plan.lower, plan.upper])
        super().__init__(names, ranges, first, np.where(units > 0, units, 1.0), plan.upper, accuracy=1e-14)
        self.is_covered = True

    def trial(self, levels: Array, like: Trial | None = None) -> Trial:
        return Trial(self._plan.forward(levels))

    def gradient(self, levels: Array) -> Array:
        return self._plan.backward(levels)
