"""Whether a policy that was not made to keep the limits on totals does keep them."""

import numpy as np

from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures

#: A total may pass its limit by this share, which the errors of a simulation explain.
_GRACE = 2e-3


def broken_limits(model: Model, accounts: dict[str, Array], times: Array, weights: Array) -> list[str]:
    """The keys of the limits that are broken. `weights` are those of a plain integral over time, up to a factor."""
    now, broken = closures.instants(times, model.period), []
    values = {**model.parameters, "@t": now.clock} | {name: accounts[f"total_{name}"] for name in model.integrals}
    for limit in model.limits:
        level, reached = evaluate(limit.level, values), accounts[f"total_{limit.total}"]
        if limit.per_period and model.period:
            reached = model.period * np.bincount(now.years, weights * reached) / np.bincount(now.years, weights)
        excess = reached - level if limit.side == "max" else level - reached
        if np.any(excess > _GRACE * np.max(abs(reached))):
            broken.append(f"limits.{limit.total}.{limit.side}")
    return broken
