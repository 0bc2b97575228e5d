"""Open access to an age model: in each step every effort grows until it earns nothing, or meets a bound.

With the earnings m(u) of one unit of effort, the efforts of a step solve u = clip(u + m / s), for the slope s = −∂m/∂u.
They are taken in the middle of the step. There an effort that holds the stock at one level could swing from step to
step for ever. So what a change of the effort does to the stock counts twice, as it would at the end of the step.

Nobody looks ahead, so a limit is kept by a race: the efforts that bear on it are cut as soon as it is reached.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age.functionals.controls import ControlBlock
from fe_harvest.families.age.functionals.earnings import Earnings
from fe_harvest.families.age.functionals.trajectory import Policy, Trajectory, WindowStep
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.model.restating.formulas import totals_following
from fe_harvest.model.stakes import require_free_entry
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array, anywhere, largest
from fe_harvest.solvers.best_replies import settled_replies


@dataclass(frozen=True)
class EntrySettings:
    """How the efforts of a step are placed. All are shares of a control's unit."""

    #: The slope of what one unit of effort earns is taken over this change.
    difference: float = 1e-5
    #: The efforts have settled once none moves by more than this.
    tolerance: float = 1e-6
    #: The factor by which a limit cuts them is placed by so many halvings.
    halvings: int = 24


_SETTINGS = EntrySettings()


class Entry(Trajectory):
    """A trajectory whose sweep chooses its own efforts, and leaves them in the arrays that it was given."""

    joins_steps = False

    def __init__(
        self, scheme: Scheme, horizon: float, start: list[Array] | None = None, is_long_run: bool = False
    ) -> None:
        """The scheme's model has stakes in its profits."""
        super().__init__(scheme, horizon, start=start, is_long_run=is_long_run)
        model = scheme.model
        require_free_entry(model, scheme.comm, scheme.probe())
        for control in (control for control in model.controls if "time" not in control.varies):
            raise InputError(f"controls.{control.name} is the same at all times, and free entry follows the stock")
        self._earnings = Earnings(scheme)
        #: The symbols in this step under the efforts of the last, and how much of each limit its period has left.
        self._unchanged: Values = {}
        self._left = np.zeros(len(model.limits))

    def efforts(self, first: list[Array] | None = None) -> list[Array]:
        """Return the efforts of all steps. The search in the first starts from the last of `first`."""
        arrays = [np.clip(np.zeros(block.shape), block.lower, block.upper) for block in self.layout.blocks]
        for array, given in zip(arrays, first or (), strict=False):
            array[0] = given[-1]
        with self.naming_failures():
            self.forward(Policy(arrays), keep=False)
        return arrays

    def march(self, controls: Policy, first: int, held: Mapping[int, WindowStep]) -> Iterator[WindowStep]:
        for number, step in enumerate(super().march(controls, first, held)):
            assert step.evaluation is not None
            self._left = self._slacks(number, step)
            for array in controls.arrays:
                array[number + 1 : number + 2] = array[number]
            self.leaving = step.evaluation.leaving
            yield step

    def _solved_step(
        self, w: int, arriving: list[Array], arrays: list[Array], before: list[Array] | None
    ) -> WindowStep:
        blocks = self.layout.blocks
        bounds = [[_of_step(bound, w) for bound in (block.lower, block.upper)] for block in blocks]
        ends = np.cumsum([array.size for array in arrays])[:-1]
        latest: list[WindowStep] = []
        self._unchanged = {}

        def solved() -> WindowStep:
            guess = latest[0].unknowns if latest else before
            latest[:] = [super(Entry, self)._solved_step(w, arriving, arrays, guess)]
            return latest[0]

        def packed() -> Array:
            return np.concatenate([array.ravel() / block.unit for array, block in zip(arrays, blocks, strict=True)])

        def replies(flat: Array) -> tuple[Array, bool]:
            for array, part, block, (lower, upper) in zip(arrays, np.split(flat, ends), blocks, bounds, strict=True):
                array[:] = np.clip(block.unit * part.reshape(array.shape), lower, upper)
            for i, (array, block, (lower, upper)) in enumerate(zip(arrays, blocks, bounds, strict=True)):
                effort = array.copy()
                margin = self._margin(i, block, solved(), arrays)
                if not anywhere(self.comm, np.where(margin > 0, effort < upper, (margin < 0) & (effort > lower))):
                    continue
                array += _SETTINGS.difference * block.unit
                slope = (margin - self._margin(i, block, solved(), arrays)) / (_SETTINGS.difference * block.unit)
                # Where more effort does not lower the earnings, it may at most double.
                slope = np.maximum(slope, np.maximum(abs(margin) / (effort + block.unit), TINY))
                array[:] = np.clip(effort + margin / slope, lower, upper)
            return packed(), largest(self.comm, abs(packed() - flat) / (1 + abs(flat))) < _SETTINGS.tolerance

        start = packed()
        settled_replies(self.comm, replies, start, np.ones(len(start)))
        entered = [array.copy() for array in arrays]
        for number, limit in enumerate(self.scheme.model.limits):
            if limit.side == "max" and self._slacks(w, solved())[number] < 0:
                model = self.scheme.model
                cut = [i for i, each in enumerate(model.controls) if limit.total in totals_following(model, each.name)]
                factor = 0.0
                for halving in range(1, _SETTINGS.halvings + 2):
                    trial = factor + 0.5**halving * (halving <= _SETTINGS.halvings)
                    for i in cut:
                        arrays[i][:] = bounds[i][0] + trial * (entered[i] - bounds[i][0])
                    if self._slacks(w, solved())[number] >= 0:
                        factor = trial
                entered = [array.copy() for array in arrays]
        return solved()

    def _slacks(self, w: int, step: WindowStep) -> Array:
        """Return how far each limit is from being broken. One for each period counts what the period has left."""
        scheme = self.scheme
        slacks = step.profits[0, 1:].copy()
        for number, limit in enumerate(scheme.model.limits):
            if limit.per_period:
                assert scheme.model.period is not None and step.evaluation is not None
                rate = float(np.ravel(step.evaluation.values[limit.total])[0])
                whole = (slacks[number] + rate) * scheme.model.period
                left = self._left[number] if w % scheme.period_steps else whole
                slacks[number] = left - rate * scheme.step * self.windows[w].share
        return np.asarray(slacks)

    def _margin(self, number: int, block: ControlBlock, step: WindowStep, arrays: list[Array]) -> Array:
        """Return what one unit of a control earns, if the change of the stock since the last efforts counts twice."""
        assert step.evaluation is not None
        values = dict(step.evaluation.values)
        self._unchanged = self._unchanged or step.evaluation.values
        for name in self.scheme.names:
            values[name] = np.maximum(2 * values[name] - self._unchanged[name], 0.0)
        return self._earnings.of_one_unit(number, block, values, arrays[number])


def _of_step(bound: Array | float, step: int) -> Array:
    """Return a bound in one step, whether or not it changes in time."""
    array = np.array(bound, ndmin=3)
    return array if len(array) == 1 else array[step : step + 1]
