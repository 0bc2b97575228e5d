"""The periods of a past whose efforts are known before it is simulated, which some dynamics then take all at once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fe_harvest.analyses.periods import Course, Inputs, Periods
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.formulas import add_to
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.dynamics import Pullback
from fe_harvest.runtime import journal


class _Whole(NamedTuple):
    """What the adjoint needs of a course that was taken at once."""

    pullback: Pullback
    #: The symbols of the held formulas. By period and target: the sum of its total, and its amount.
    known: Values
    sums: Array
    amounts: Array


class OpenLoopPeriods(Periods):
    """Wherever a period's efforts depend on the period before, it goes from one to the next."""

    _whole: _Whole | None = None

    def simulated(self, inputs: Inputs, keep: bool = False) -> Course:
        self._whole = None
        looks_back = self._is_seeing or self._last or inputs.state is not None
        has_factors = all(each.factor in inputs.by_period for each in self.policies.targets)
        is_open_loop = has_factors and not (looks_back or self.sampling or self.simulator.has_space)
        return (is_open_loop and self._at_once(inputs)) or super().simulated(inputs, keep)

    def _at_once(self, inputs: Inputs) -> Course | None:
        dynamics = self.dynamics
        shape = (self.count, inputs.batch)
        start, self._from_start = dynamics.start(self.values_in(inputs, 0), inputs.batch)
        values = self.values_in(inputs, slice(self.count))
        known = dynamics.known | self._clock(np.arange(self.count)[:, None]) | values
        held = {name: each + np.zeros(shape) for name, each in self._held(known).items()}
        whole = dynamics.advance_through(start, self.count, values | held)
        if whole is None:
            return None
        journal.WORK["forward_sweeps"] += 1
        journal.poll(dynamics.comm)
        sums, amounts, factors = np.empty((3, self.count, len(self.policies.targets), inputs.batch))
        for i, target in enumerate(self.policies.targets):
            sums[:, i] = self.by_period(whole.readings[target.total], self.weights)
            amounts[:, i] = held[target.amount]
            factors[:, i] = values[target.factor]
        with np.errstate(all="ignore"):
            misses = np.where(amounts > 0, np.log(sums.clip(TINY) / amounts), 0.0)
        final, self._from_final = dynamics.seen(whole.state, self.count, self.values_in(inputs, self.count - 1))
        self._whole = _Whole(whole.pullback, known | held, sums, amounts)
        return Course(whole.readings, {}, final, whole.state, misses, factors, [], [])

    def gradient(self, inputs: Inputs, course: Course, weights: Mapping[str, Values | Array]) -> Inputs:
        if self._whole is None:
            return super().gradient(inputs, course, weights)
        journal.WORK["adjoint_sweeps"] += 1
        pullback, known, sums, amounts = self._whole
        of_readings, of_final = (dict(weights.get(kind, {})) for kind in ("readings", "final"))
        of_misses = np.where((sums > 0) & (amounts > 0), weights.get("misses", 0.0), 0.0)  # type: ignore[arg-type]
        of_amounts: Values = {}
        for i, target in enumerate(self.policies.targets):
            add_to(of_readings, {target.total: self.spread(of_misses[:, i] / sums[:, i].clip(TINY), self.weights)})
            add_to(of_amounts, {target.amount: -of_misses[:, i] / amounts[:, i].clip(TINY)})
        found = inputs.zeros()
        costate, pulled = self._from_final(of_final)
        found.add(pulled, self.count - 1)
        costate, pulled = pullback(costate, of_readings)
        add_to(pulled, of_amounts)
        found.add(add_to(self._held.pullback(self.dynamics.comm, known, pulled), pulled), slice(self.count))
        assert self._from_start is not None
        found.add(self._from_start(costate), 0)
        return found
