"""Whether a policy that was not made to keep the limits on totals does keep them."""

import numpy as np

from fe_harvest.model.fishery import Model
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.problem import closure as closures


def slacks(model: Model, accounts: dict[str, Array], times: Array, weights: Array) -> dict[str, float]:
    """Return by its key how far each limit is from being broken at its tightest, as a share of its total.

    `weights` are those of a plain integral over time, up to a factor.
    """
    now = closures.instants(times, model.period)
    values = {**model.parameters, "@t": now.clock, ELAPSED: now.elapsed}
    values |= {name: accounts[f"total_{name}"] for name in model.integrals}
    found = {}
    for limit in model.limits:
        level = evaluate(limit.level, values)
        reached = accounts[f"total_{limit.total}"]
        if limit.per_period and model.period:
            level, reached = (np.bincount(now.years, weights * each) for each in (level, model.period * reached))
            level, reached = (each / np.bincount(now.years, weights) for each in (level, reached))
        slack = level - reached if limit.side == "max" else reached - level
        size = max(np.max(abs(reached)), np.max(abs(level)), TINY)
        found[f"limits.{limit.total}.{limit.side}"] = float(np.min(slack) / size)
    return found
