"""The defect of a well-mixed age model's steady state, from its response to a pulse in a long cycle.

That cycle has few age cells. Its response to a lasting change is then made that of the state's own cells, so that the
defect changes exactly at each fold.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.families.age.scheme.grid import AgeGrid
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.conditions import Conditions, MakeConditions
from fe_harvest.numerics.parallel import Array
from fe_harvest.solvers.continuation.lags import lag_spectrum, lags_of, with_prices
from fe_harvest.solvers.continuation.systems import Spectrum


@dataclass(frozen=True)
class SwingSettings:
    """The cycle in which the response is measured."""

    #: It has at most so many age cells. To either side of the pulse it reaches the first of these numbers of lifetimes
    #: in which the response fades.
    cells: int = 40
    lifetimes: tuple[int, ...] = (6, 24)
    #: The pulse, as a share of the control's unit.
    impulse: float = 1e-5
    #: The defect is counted on a circle that stays inside the mirror circle by this share in each lifetime.
    inside_mirror: float = 0.01


SWINGS = SwingSettings()


def has_few_efforts(scheme: Scheme) -> bool:
    """Return whether each control of a steady state is one number."""
    model = scheme.model
    return model.domain is None and not model.period and all("age" not in each.varies for each in model.controls)


def can_swing(scheme: Scheme) -> bool:
    """A linear effort would swing at frequencies that no cells resolve, and a state with seasons is a cycle already."""
    are_free = all("time" in control.varies for control in scheme.model.controls)
    return are_free and not (scheme.terms.linear or scheme.model.period)


def faded_spectrum(scheme: Scheme, most_cells: int, responses_in: Callable[[Scheme, int], Array]) -> Spectrum | None:
    """Return the spectrum from the first cycle in which the responses fade, or None if they fade in none.

    `responses_in` takes a scheme with at most so many age cells, and the steps of the cycle.
    """
    coarse = scheme.on(AgeGrid(scheme.oldest, min(scheme.cells, most_cells)), scheme.is_optimising)
    discount_factor = float(np.exp(-scheme.model.discount * coarse.step))
    for lifetimes in SWINGS.lifetimes:
        responses = responses_in(coarse, 2 * lifetimes * coarse.cells + 1)
        if found := lag_spectrum(responses, discount_factor, 1 - SWINGS.inside_mirror / coarse.cells):
            return found
    return None


@dataclass
class RestingState:
    """A solution of some conditions, with which of its efforts are `free` and which of its limits `bind`."""

    conditions: Conditions
    controls: list[Array]
    prices: Array
    profit_scale: float
    free: Array
    bind: Array

    def spectrum(self, make: MakeConditions) -> Spectrum | None:
        """Return None if the stock does not return to this state by itself."""
        scheme = self.conditions.cycle.scheme
        lasting = self._responses(make, scheme, 1)
        if self.bind.any():
            # A limit answers to swings as a linear effort does, so only the real roots count.
            determinant = (-1) ** self.free.sum() * np.linalg.det(with_prices(lasting, 1.0))
            return Spectrum(int(determinant[0] < 0), determinant)

        def responses_in(coarse: Scheme, steps: int) -> Array:
            responses = self._responses(make, coarse, steps)
            spread = np.exp(-((lags_of(responses) / coarse.cells) ** 2))
            return np.asarray(responses + np.multiply.outer(spread / spread.sum(), lasting[0] - responses.sum(axis=0)))

        return faded_spectrum(scheme, SWINGS.cells, responses_in)

    def _responses(self, make: MakeConditions, scheme: Scheme, steps: int) -> Array:
        """Return by lag how the free efforts' margins and the binding limits' slacks answer to each free effort."""
        steady = make(scheme, 1)
        steady.cycle.unknowns = self.conditions.cycle.unknowns
        steady.cycle.settle(self.controls)
        assert steady.cycle.unknowns is not None
        conditions = make(scheme, steps)
        cycle = conditions.cycle
        cycle.unknowns = [np.repeat(each, steps, axis=0) for each in steady.cycle.unknowns]
        conditions.set_prices(np.repeat(self.prices, steps), self.profit_scale)
        units = np.array([block.unit for block in self.conditions.cycle.layout.blocks])
        sizes = cycle.limits.sizes if cycle.limits else np.ones(0)

        def under(change: Array) -> Array:
            arrays = [np.repeat(each, steps, axis=0) for each in self.controls]
            for array, pulse in zip(arrays, change * units, strict=True):
                array[steps // 2] += pulse
            cycle.settle(arrays)
            margins = np.column_stack([each.ravel() for each in conditions.margins(arrays)])
            slacks = conditions.slacks(arrays).reshape(-1, steps).T / sizes
            return np.hstack([(steps * margins * units / self.profit_scale)[:, self.free], slacks[:, self.bind]])

        resting = under(0 * units)
        pulses = SWINGS.impulse * np.eye(len(units))[self.free]
        return np.stack([under(pulse) - resting for pulse in pulses], axis=-1) / SWINGS.impulse
