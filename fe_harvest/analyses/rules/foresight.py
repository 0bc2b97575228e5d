"""What knowing all good and bad years in advance would be worth: no rule earns more.

Each replicate gets its own effort in each period, by L-BFGS-B from the rule's efforts, and at each node if
its control varies with the place. Limits are left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fe_harvest.analyses.policies import INTENSITY, OTHERS, level
from fe_harvest.analyses.rules.draws import Stream
from fe_harvest.analyses.rules.futures import Futures
from fe_harvest.analyses.rules.performance import Mean, Tally
from fe_harvest.numerics.kernel import Values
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


def _joined(arrays: Values) -> Array:
    return np.concatenate([each.ravel() for each in arrays.values()])


class _Efforts:
    """The unknowns, in units in which each bears on the value about equally. `means` are by control and period."""

    def __init__(self, futures: Futures, means: Values) -> None:
        simulator = futures.simulator
        volumes = futures.dynamics.volumes
        discounts = simulator.discount_factor ** (futures.dynamics.period * np.arange(futures.count))
        self.first: Values = {}
        units = {}
        for name, mean in means.items():
            weights = discounts.clip(_SETTINGS.least_discount)[:, None]
            if simulator.has_space and name in simulator.vocabulary.by_place:
                weights = weights[:, None] * (volumes / volumes.sum())[:, None]
                mean = np.repeat(mean[:, None], len(volumes), axis=1)
            self.first[level(name)] = mean
            units[name] = (abs(mean).mean() or 1.0) / np.sqrt(weights) + 0 * mean
        self.units = _joined(units)

    def levels(self, x: Array) -> Values:
        pieces = np.split(x * self.units, np.cumsum([each.size for each in self.first.values()])[:-1])
        return {name: piece.reshape(each.shape) for (name, each), piece in zip(self.first.items(), pieces, strict=True)}


def foresight(
    rule: Tally, settings: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]
) -> Foresight | None:
    """The gain over the rule is measured on the first replicates, and added to the rule's value on all."""
    from scipy.optimize import minimize

    futures = rule.futures
    if futures.dynamics.comm.size > 1:
        journal.note("Foresight is not computed on a mesh so large that the ranks share it.")
        return None
    if futures.is_mean:
        futures = futures.like(futures.halvings, _SETTINGS.undiscounted_periods)
    count = min(_SETTINGS.replicates[not futures.is_cheap], rule.value.count, futures.batch_size)
    inputs = futures.inputs(Stream.REPORTED, range(count), settings)
    ruled = futures.attempt(inputs)
    inputs.fixed |= {INTENSITY: np.zeros(count), OTHERS: np.zeros(count)}
    efforts = _Efforts(futures, {name: rule.sample(f"effort_{name}")[: futures.count, :count] for name in bounds})
    weights = futures.value_weights(count)
    weights["readings"][PROFIT] = futures.discounted[:, None] * np.ones(count)
    scale = float(abs(rule.sample("profit")).mean()) or 1.0

    def loss(x: Array) -> tuple[float, Array]:
        inputs.by_period |= efforts.levels(x)
        course = futures.attempt(inputs, keep=True)
        if course is None or futures.failures(inputs, course).any():
            return 1e30, 0 * x
        results = {"readings": course.readings, "final": course.final}
        value = sum(np.sum(each * results[kind][name]) for kind in results for name, each in weights[kind].items())
        slopes = futures.periods.gradient(inputs, course, weights).by_period
        return -float(value) / scale, -_joined({name: slopes[name] for name in efforts.first}) * efforts.units / scale

    journal.say("finding what foresight would earn")
    ends = np.repeat(list(bounds.values()), [each.size for each in efforts.first.values()], axis=0)
    found = minimize(
        loss,
        _joined(efforts.first) / efforts.units,
        jac=True,
        method="L-BFGS-B",
        bounds=ends / efforts.units[:, None],
        options={"ftol": _SETTINGS.tolerance, "maxiter": _SETTINGS.most_steps},
    )
    inputs.by_period |= efforts.levels(found.x)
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
    if gain.mean < -_SETTINGS.tolerance * abs(rule.value.mean):
        journal.note("The search for the efforts with foresight found less than the rule, so that bound is left out.")
        return None
    error = None if gain.error is None else float(np.hypot(gain.error, rule.value.error or 0.0))
    return Foresight(value=rule.value.mean + gain.mean, standard_error=error, replicates=count)
