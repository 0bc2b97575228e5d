"""On or off by the switching function for one fish, in the cells where the value's gradient says nothing.

The gradient in an effort is proportional to the stock, so it vanishes where there is none. An effort that is on there
can make stocking look worthless, and so keep the cell empty. It also vanishes where an effort already takes all.
"""

from dataclasses import dataclass, field

import numpy as np

from fe_harvest.families.age.functionals.controls import ControlBlock, Layout
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.scheme.window import EMPTY, SATURATED, Evaluation, Window
from fe_harvest.numerics.parallel import Array, anywhere


def choosable(layout: Layout) -> dict[int, ControlBlock]:
    """Return the efforts that are linear, bounded and free in every cell, by their index."""
    scheme = layout.scheme
    axes = {"age", *["time"] * (len(layout.times) > 1), *["space"] * (scheme.habitat.space is not None)}
    return {
        i: block
        for i, block in enumerate(layout.blocks)
        if block.control.name in scheme.terms.efforts
        and axes <= block.control.varies
        and not anywhere(scheme.comm, ~np.isfinite(block.upper - block.lower))
    }


@dataclass
class Choices(Record):
    """Keeps of an adjoint sweep only the signs of those switching functions, by the control's index."""

    blocks: dict[int, ControlBlock] = field(default_factory=dict)
    where_empty: dict[int, Array] = field(default_factory=dict)
    where_saturated: dict[int, Array] = field(default_factory=dict)

    def add_prices(
        self, first: int, window: Window, evaluation: Evaluation, step_weights: Array, after: list[Array] | None
    ) -> None:
        scheme = self.scheme
        steps = np.s_[first : first + len(window.times)]
        exposure = scheme.age_rule(window.share).exposure
        least = EMPTY * scheme.size
        for i, block in self.blocks.items():
            name, margins = scheme.terms.efforts[block.control.name]
            s = scheme.names.index(name)
            rates = evaluation.removals[s].rates
            stock = evaluation.values[name]
            margin, removal = margins(evaluation.values | {name: np.maximum(stock, least)})
            later = self.prices(s, window, evaluation, step_weights, after)[1]
            switch = margin - removal * later * np.exp(-rates.mortality * exposure / 2)
            sign = 1 * (switch > 0) - (switch < 0)
            is_empty = evaluation.entering[s] < least
            is_saturated = ~is_empty & (rates.hazard * evaluation.removals[s].felt * exposure > SATURATED)
            for signs, where in ((self.where_empty, is_empty), (self.where_saturated, is_saturated)):
                signs.setdefault(i, np.zeros(block.shape, dtype=np.int8))[steps] = sign * where

    def applied(self, arrays: list[Array], signs: dict[int, Array]) -> list[Array] | None:
        """Return the controls at the bounds that these signs point to, unless they are there already."""
        chosen = list(arrays)
        for i, block in self.blocks.items():
            chosen[i] = np.where(signs[i] > 0, block.upper, np.where(signs[i] < 0, block.lower, arrays[i]))
        differs = any(not np.allclose(chosen[i], arrays[i], atol=0) for i in self.blocks)
        return chosen if anywhere(self.scheme.comm, differs) else None
