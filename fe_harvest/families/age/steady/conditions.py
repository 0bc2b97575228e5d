"""What vanishes where an age model rests: the margins of its efforts, and the slacks of the limits that bind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.numerics.parallel import Array


class Conditions(ABC):
    """They hold in each step of `cycle`, whose stock is its `unknowns`."""

    def __init__(self, scheme: Scheme, steps: int | None = None) -> None:
        self.cycle = Cycle(scheme, steps)
        self.cycle.discount = scheme.model.discount

    @abstractmethod
    def margins(self, arrays: list[Array]) -> list[Array]:
        """Return what draws each effort up, weighted as the gradient of a value is."""

    def slacks(self, arrays: list[Array]) -> Array:
        """Return each row's slack, in the units of its total."""
        cycle = self.cycle
        if cycle.limits is None:
            return np.zeros(0)
        evaluation = cycle.scheme.update(cycle.window, None, cycle.unknowns, arrays)
        return np.asarray(cycle.limits.measure(np.column_stack(evaluation.slacks)) * cycle.limits.row_sizes)

    def set_prices(self, prices: Array, profit_scale: float, is_fixed: bool = True) -> None:
        """Give each row a price for one unit of its total. Unless that `is_fixed`, it answers to the slack too."""
        if limits := self.cycle.limits:
            limits.multipliers = None
            first = limits.begin(profit_scale)
            stiffness = 0.0 if is_fixed else first.stiffness
            limits.multipliers = replace(first, prices=prices * limits.row_sizes, stiffness=stiffness)
            limits.accrue(self.cycle.discount)


#: Makes the conditions on a scheme, for so many steps or else for one period.
type MakeConditions = Callable[[Scheme, int | None], Conditions]


class OwnersConditions(Conditions):
    def margins(self, arrays: list[Array]) -> list[Array]:
        return self.cycle.gradient(arrays)
