"""Efforts chosen by a few unknowns, their value, and the local optimum near them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fe_harvest.analyses.constant_effort import best_levels
from fe_harvest.families.cohort.minimising import minimised
from fe_harvest.families.cohort.stock import Stock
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

    @property
    def value_scale(self) -> float:
        return abs(self.value) or 1.0


class EffortPlan(Simulation[Array, Step, Array]):
    """Year t takes the unknown `index[t]`. With a `period`, the last such years repeat for ever.

    All years are one step of the simulation, since they are explicit.
    """

    def __init__(self, stock: Stock, index: Array, period: int) -> None:
        super().__init__()
        self.stock = stock
        self.index = index
        self.period = period
        #: How much each year's profit counts.
        self.weights = discounts(stock, len(index), period)
        self.size = int(index.max()) + 1
        shares = np.bincount(index, self.weights)
        #: Makes late unknowns weigh as much as early ones, down to those that are lost in rounding anyway.
        self.scale = np.sqrt(np.maximum(shares / shares.max(), 1e-8)) * stock.exposure.max()

    @classmethod
    def of_plan(cls, stock: Stock, negligible: float, most: int) -> "EffortPlan":
        """Return free efforts until the discount leaves only `negligible`, and then one effort for ever."""
        if stock.horizon:
            return cls(stock, np.arange(stock.horizon), 0)
        free = int(np.clip(np.log(negligible) / np.log(stock.discount_factor), _FEWEST_FREE_YEARS, most))
        years = free + min(memory_of(stock), _LONGEST_TAIL) + 1
        return cls(stock, np.minimum(np.arange(years), free), 1)

    def rounded(self, share: float) -> "EffortPlan":
        """Return the same unknowns for the stock with its kinks rounded, or itself if that has none."""
        stock = self.stock.rounded(share)
        return self if stock is self.stock else EffortPlan(stock, self.index, self.period)

    def years(self, unknowns: Array) -> Years:
        return Years(self.stock, unknowns[self.index][:, None])

    def march(self, controls: Array, first: int, held: Mapping[int, Step]) -> Iterator[Step]:
        years = self.years(controls)
        yield Step(None, years, years.profit[:, 0])

    def objective(self, profits: Array, last: Step) -> float:
        return float(self.weights @ profits)

    def final_costate(self, controls: Array) -> tuple[None, Array]:
        return None, np.zeros(self.size)

    def transposed(self, number: int, step: Step, controls: Array, costate: None, gradient: Array) -> None:
        gradient += np.bincount(self.index, step.unknowns.gradient(self.weights[:, None])[:, 0])

    def values(self, unknowns: Array) -> Array:
        """Return the value of each column."""
        chunks = np.array_split(unknowns, unknowns.shape[1] // _BATCH + 1, axis=1)
        return np.concatenate([self.weights @ Years(self.stock, chunk[self.index]).profit for chunk in chunks])

    def revenue_scale(self, unknowns: Array) -> float:
        """Return the revenue with at least a hundredth of the greatest effort, so that it is not zero."""
        years = self.years(np.maximum(unknowns, self.stock.effort_limit / 100))
        return float(self.weights @ abs(years.revenue[:, 0])) or 1.0

    def scaled_objective(self, unit: float) -> Callable[[Array], tuple[float, Array]]:
        """Return the value in this unit and its gradient, as a function of the unknowns times `scale`."""

        def objective(scaled: Array) -> tuple[float, Array]:
            unknowns = scaled / self.scale
            return self.forward(unknowns) / unit, self.backward(unknowns) / self.scale / unit

        return objective

    def local_optimum(self, start: Array, iterations: int = 300) -> Efforts:
        """Return what L-BFGS-B reaches from `start`. It stops early only at rounding in the value or its gradient."""
        limit = self.stock.effort_limit
        loss_unit = -self.revenue_scale(start) / 100
        found = minimised(
            self.scaled_objective(loss_unit),
            start * self.scale,
            bounds=np.outer(self.scale, [0, limit]),
            method="L-BFGS-B",
            options={"maxiter": iterations, "ftol": 1e-15, "gtol": 1e-8},
        )
        return Efforts(np.clip(found.x / self.scale, 0, limit), found.loss * loss_unit)

    def residual(self, unknowns: Array) -> float:
        """Return the size of the projected gradient, relative to the revenue."""
        scaled = unknowns * self.scale
        _, gradient = self.scaled_objective(self.revenue_scale(unknowns))(scaled)
        return float(np.linalg.norm(np.clip(scaled + gradient, 0, self.stock.effort_limit * self.scale) - scaled))

    @cached_property
    def constant_effort(self) -> float:
        """The best effort that is the same in every year."""
        efforts = OneEffort(self)
        scanned = Efforts(efforts.first, efforts.trial(efforts.first).value)
        found = best_levels(efforts, efforts.first, scanned)
        return float((found.levels if found else efforts.first)[0])


class OneEffort(ConstantEfforts):
    """The same effort in every year of a plan. The search starts from the best of a scan."""

    def __init__(self, like: EffortPlan) -> None:
        self._plan = EffortPlan(like.stock, 0 * like.index, like.period)
        limit = like.stock.effort_limit
        scanned = np.append(0.0, np.geomspace(1e-3, 1, 40))[None] * limit
        first = scanned[:, np.argmax(self._plan.values(scanned))]
        units = np.maximum(first, scanned[0, 1])
        super().__init__(["effort"], np.array([[0, limit]]), first, units, np.array([limit]), accuracy=1e-14)
        self.is_covered = True

    def trial(self, levels: Array, like: Trial | None = None) -> Trial:
        return Trial(self._plan.forward(levels))

    def gradient(self, levels: Array) -> Array:
        return self._plan.backward(levels)
