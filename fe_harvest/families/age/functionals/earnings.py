"""What one unit of each effort earns, which is what draws effort into an open fishery."""

import numpy as np

from fe_harvest.families.age.functionals.controls import ControlBlock
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.scheme.terms import averaged
from fe_harvest.model.stakes import stake
from fe_harvest.numerics.kernel import Kernel, Values, derivative
from fe_harvest.numerics.parallel import Array, total

#: The earnings are taken at no less than this share of a control's unit.
_LEAST_EFFORT = 1e-9


class Earnings:
    """The scheme's model has stakes in its profits."""

    def __init__(self, scheme: Scheme) -> None:
        model = scheme.model
        self.scheme = scheme
        variable = {*scheme.names, *model.totals, *model.integrals, *(each.name for each in model.controls)}
        self._kernels = [
            Kernel([averaged(derivative(term, stake(each.name)), variable) for term in (each.profit, each.cost)])
            for each in model.controls
        ]

    def of_one_unit(self, number: int, block: ControlBlock, values: Values, effort: Array) -> Array:
        """Return them by step at these stocks, summed over the axes that the control does not vary with."""
        scheme = self.scheme
        ages = scheme.age_rule(1.0).weights
        shape = (len(effort), scheme.nodes, len(ages))

        def over_age(density: Array) -> Array:
            return (np.broadcast_to(density, shape) @ ages)[..., None]

        values = values | scheme.totals(values, over_age)
        effort = np.maximum(effort, _LEAST_EFFORT * block.unit)
        profit, cost = self._kernels[number](values | {block.control.name: effort})
        margin = np.broadcast_to(profit / effort, shape)
        if "age" not in block.control.varies:
            margin = over_age(margin) - cost / effort
        shares = scheme.habitat.shares[block.control.on][:, None]
        if "space" in block.control.varies:
            return np.asarray(margin * (shares > 0))
        return np.asarray(total(scheme.comm, scheme.habitat.volumes @ (margin * shares))[:, None])
