"""What knowing all good and bad years in advance would be worth: no rule earns more.

Each replicate gets its own effort in each period, by L-BFGS-B from the rule's efforts. Limits are left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.policies import INTENSITY, OTHERS, level
from fe_harvest.analyses.rules.draws import Stream
from fe_harvest.analyses.rules.performance import Mean, Tally
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.dynamics import PROFIT
from fe_harvest.problem.summaries import Foresight
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class ForesightSettings:
    """Pairs are for cheap simulations and for dear ones."""

    replicates: tuple[int, int] = (50, 2)
    #: The search ends when a step gains less than this share of the value.
    tolerance: float = 1e-4
    #: Without a discount or a horizon the gain is measured in so many periods.
    undiscounted_periods: int = 48
    most_steps: int = 200
    #: Efforts are scaled by the root of their period's discount, which counts as no less than this.
    least_discount: float = 1e-4


_SETTINGS = ForesightSettings()


def foresight(
    rule: Tally, settings: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]
) -> Foresight | None:
    """The gain over the rule is measured on the first replicates, and added to the rule's value on all."""
    from scipy.optimize import minimize

    futures = rule.futures
    if futures.is_mean:
        futures = futures.like(futures.halvings, _SETTINGS.undiscounted_periods)
    count = min(_SETTINGS.replicates[not futures.is_cheap], rule.value.count, futures.batch_size)
    inputs = futures.inputs(Stream.REPORTED, range(count), settings)
    ruled = futures.attempt(inputs)
    inputs.fixed |= {INTENSITY: np.zeros(count), OTHERS: np.zeros(count)}
    efforts = np.array([rule.sample(f"effort_{name}")[: futures.count, :count] for name in bounds])
    discounts = futures.simulator.discount_factor ** (futures.dynamics.period * np.arange(futures.count))
    sizes = abs(efforts).mean(axis=(1, 2), keepdims=True)
    units = np.where(sizes > 0, sizes, 1.0) / np.sqrt(discounts.clip(_SETTINGS.least_discount))[:, None]
    weights = futures.value_weights(count)
    weights["readings"][PROFIT] = futures.discounted[:, None] * np.ones(count)
    scale = float(abs(rule.sample("profit")).mean()) or 1.0

    def loss(x: Array) -> tuple[float, Array]:
        inputs.by_period |= dict(zip(map(level, bounds), x.reshape(efforts.shape) * units, strict=True))
        course = futures.attempt(inputs, keep=True)
        if course is None or futures.failures(inputs, course).any():
            return 1e30, 0 * x
        results = {"readings": course.readings, "final": course.final}
        value = sum(np.sum(each * results[kind][name]) for kind in results for name, each in weights[kind].items())
        slopes = futures.periods.gradient(inputs, course, weights).by_period
        return -float(value) / scale, -(np.array([slopes[level(name)] for name in bounds]) * units).ravel() / scale

    journal.say("finding what foresight would earn")
    ends = np.array(list(bounds.values())).T[..., None, None] / units + 0 * efforts
    found = minimize(
        loss,
        (efforts / units).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=ends.reshape(2, -1).T,
        options={"ftol": _SETTINGS.tolerance, "maxiter": _SETTINGS.most_steps},
    )
    inputs.by_period |= dict(zip(map(level, bounds), found.x.reshape(efforts.shape) * units, strict=True))
    foreseen = futures.attempt(inputs)
    futures.close()
    if not found.success or ruled is None or foreseen is None or futures.failures(inputs, foreseen).any():
        journal.note("The search for the efforts with foresight did not converge, so that bound is left out.")
        return None
    gain = Mean()
    if futures.is_mean:
        # Foresight empties the water before the last period, so the long run is the middle half.
        middle = futures.mean_weights(slice(futures.count // 4, 3 * futures.count // 4))
        gain.add(middle @ (foreseen.readings[PROFIT] - ruled.readings[PROFIT]))
    else:
        gain.add(futures.values(foreseen) - futures.values(ruled))
    error = None if gain.error is None else float(np.hypot(gain.error, rule.value.error or 0.0))
    return Foresight(value=rule.value.mean + gain.mean, standard_error=error, replicates=count)
