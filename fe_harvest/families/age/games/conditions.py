"""The conditions under which competing players, or an open fishery, rest in an age model."""

import numpy as np

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.earnings import Earnings
from fe_harvest.families.age.games.nash import views_of
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.conditions import Conditions
from fe_harvest.numerics.parallel import Array


class NashConditions(Conditions):
    """Each effort's margin is that of its own player. All pay the same price for a limit."""

    def __init__(self, scheme: Scheme, steps: int | None = None) -> None:
        super().__init__(scheme, steps)
        self._own = {player: Cycle(view, steps) for player, view in views_of(scheme).items()}

    def margins(self, arrays: list[Array]) -> list[Array]:
        joint = self.cycle
        gradients = {}
        for player, own in self._own.items():
            own.unknowns = joint.unknowns
            own.discount = joint.discount
            own.limits = joint.limits
            gradients[player] = own.gradient(arrays)
        return [gradients[str(control.player)][i] for i, control in enumerate(joint.scheme.model.controls)]


class EntryConditions(Conditions):
    """Each effort's margin is what one unit of it earns."""

    def __init__(self, scheme: Scheme, steps: int | None = None) -> None:
        super().__init__(scheme, steps)
        self._earnings = Earnings(scheme)

    def margins(self, arrays: list[Array]) -> list[Array]:
        cycle = self.cycle
        values = cycle.scheme.update(cycle.window, None, cycle.unknowns, arrays).values
        margins = []
        for number, (block, effort) in enumerate(zip(cycle.layout.blocks, arrays, strict=True)):
            steps, nodes, ages = block.weights
            if "space" not in block.control.varies:
                # The earnings are those of the whole water already, and the ranks' margins will be summed.
                nodes = np.full(1, 1 / cycle.comm.size)
            earned = self._earnings.of_one_unit(number, block, values, effort)
            margins.append(earned * steps[:, None, None] * nodes[:, None] * ages)
        return margins
