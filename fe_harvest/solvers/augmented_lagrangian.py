"""Limits c ≥ 0 by the method of multipliers (Hestenes, Powell and Rockafellar).

With weights w, prices λ and a stiffness σ, the value gains the penalty

    − Σ w (max(0, λ − σ c)² − λ²) / (2 σ),

and is maximised without the limits. Then λ ← max(0, λ − σ c), and σ grows if that did not help enough. The maximum with
the penalty errs only by the square of the prices' error, so it is the best estimate of the value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import LimitNotMet, SolverError
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class MultiplierSettings:
    """How the prices and the stiffness are updated. Slacks are shares of their totals."""

    #: The first stiffness, in units of the profit in play.
    first_stiffness: float = 4.0
    #: It grows by this factor unless an update cuts the violation to the share `progress`.
    growth: float = 4.0
    progress: float = 0.4
    most_updates: int = 30
    #: A price of so many times the profit in play shows that its limit cannot be met.
    boundless: float = 1e3
    #: The violation of a row whose weight is below this share of the greatest counts less, by the root of their ratio.
    faint: float = 0.01


_SETTINGS = MultiplierSettings()


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The prices of some rows, each for one unit of its weight."""

    keys: Sequence[str]
    weights: Array
    prices: Array
    #: The profit in play for each unit of weight, and the stiffness in that unit.
    unit: float = 1.0
    stiffness: float = _SETTINGS.first_stiffness

    def relaxed(self) -> "Multipliers":
        """Return them with the stiffness that one growth less would have left, for a start on other grids."""
        return replace(self, stiffness=max(self.stiffness / _SETTINGS.growth, _SETTINGS.first_stiffness))

    def shifted(self, slacks: Array) -> Array:
        """Return the prices that the penalty amounts to at these slacks."""
        return np.maximum(self.prices - self.stiffness * self.unit * slacks, 0.0)

    def penalty(self, slacks: Array) -> Array:
        return np.asarray(
            (self.prices**2 - self.shifted(slacks) ** 2) @ self.weights / (2 * self.stiffness * self.unit)
        )

    def pull(self, slacks: Array) -> Array:
        """Return the derivative of the penalty in each slack."""
        return self.weights * self.shifted(slacks)

    def violations(self, slacks: Array) -> Array:
        """Return how far each row is broken, or is slack although it has a price."""
        counts = np.sqrt(np.minimum(self.weights / (_SETTINGS.faint * self.weights.max()), 1.0))
        return np.asarray(counts * abs(np.minimum(slacks, self.prices / (self.stiffness * self.unit))))


def within_limits(multipliers: Multipliers, maximise: Callable[[Multipliers], Array], tolerance: float) -> None:
    """Update the multipliers until the violation is within the tolerance.

    `maximise` takes them, and gives the slacks. Its last call has found the optimum.
    """
    before = np.inf
    for _ in range(_SETTINGS.most_updates):
        slacks = maximise(multipliers)
        violations = multipliers.violations(slacks)
        worst = int(np.argmax(violations))
        journal.say(f"the limits are missed by {violations[worst]:.1e}", routine=True)
        if violations[worst] <= tolerance:
            return
        prices = multipliers.shifted(slacks)
        is_slow = violations[worst] > _SETTINGS.progress * before
        if is_slow and slacks[worst] < 0 and prices[worst] > _SETTINGS.boundless * multipliers.unit:
            raise LimitNotMet(
                f"{multipliers.keys[worst]} cannot be met: the nearest policy misses it by {-slacks[worst]:.2%}, and "
                "its price grows without bound. Loosen it, let it start later, or widen the bounds of the controls"
            )
        stiffness = multipliers.stiffness * (_SETTINGS.growth if is_slow else 1)
        multipliers = replace(multipliers, prices=prices, stiffness=stiffness)
        before = violations[worst]
    raise SolverError(
        f"after {_SETTINGS.most_updates} updates of its price, {multipliers.keys[worst]} is missed by {before:.1e}"
    )
