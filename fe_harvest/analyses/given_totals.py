"""The factors on the efforts at which some totals of a period are as given, by Broyden's method in logarithms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array


@dataclass(frozen=True)
class TargetSettings:
    """How the factor for a given total is found. Sizes are those of logarithms."""

    first_factor: float = 1e-6
    most_steps: int = 40
    #: A step is at most this long once the total answers to the factor less than `proportional` does.
    longest_step: float = 1.5
    proportional: float = 0.9
    #: Below this answer the total cannot be reached: the effort is at a bound, or takes next to all that there is.
    unreachable: float = 0.02
    #: The total is met to so many times the drive's tolerance.
    tolerance: float = 30.0


_SETTINGS = TargetSettings()


def solved_each(matrices: Array, sides: Array) -> Array:
    """Solve a small system for each of a batch. One that is singular gives NaN."""
    with np.errstate(all="ignore"):
        if len(sides) == 1:
            return np.asarray(sides / matrices[0])
        stacked = np.moveaxis(matrices, -1, 0)
        is_regular = abs(np.linalg.det(stacked)) > 0
        stacked = np.where(is_regular[:, None, None], stacked, np.eye(len(sides)))
        return np.where(is_regular, np.linalg.solve(stacked, sides.T[..., None])[..., 0].T, np.nan)


class Met(NamedTuple):
    """The logarithms of some factors and of their sums, and how those answer to them, in one simulation."""

    logs: Array
    sums: Array
    slopes: Array


class Broyden:
    """The factors of all targets, with what the last period has shown of how the totals answer to them."""

    def __init__(self, count: int, batch: int) -> None:
        self.factors = np.zeros((count, batch))
        self._identity = np.eye(count)[..., None] * np.ones(batch)
        self._slopes = self._identity
        #: The logarithms of the last factors that were met, and of their sums.
        self._logs = np.full((count, batch), np.log(_SETTINGS.first_factor))
        self._sums = np.full((count, batch), np.nan)

    @property
    def met(self) -> Met:
        """What it knows from the batch's first simulation. That may be set, to start the whole batch from it."""
        return Met(self._logs[:, :1], self._sums[:, :1], self._slopes[..., :1])

    @met.setter
    def met(self, known: Met) -> None:
        self._logs, self._sums, self._slopes = (each * np.ones(self.factors.shape[1]) for each in known)

    def solve(self, sums_under: Callable[[Array], Array], amounts: Array, tolerance: float) -> tuple[Array, Array]:
        """Return the sums, and where they are the amounts. The last call of `sums_under` was the solution."""
        tolerance *= _SETTINGS.tolerance
        is_wanted = amounts > 0
        is_free = is_wanted.copy()
        with np.errstate(all="ignore"):
            goals = np.log(amounts)
            logs = self._logs + np.nan_to_num(np.where(is_wanted, goals - self._sums, 0.0)).clip(-5, 1)
            slopes = self._slopes
            step = before = None
            for _ in range(_SETTINGS.most_steps):
                self.factors = np.where(is_wanted, np.exp(logs), 0.0)
                sums = sums_under(np.nan_to_num(self.factors))
                misses = np.where(is_wanted, np.log(np.maximum(sums, TINY)) - goals, 0.0)
                if step is not None:
                    answers = (misses - before) / step
                    is_free &= ~(
                        (abs(step) > np.sqrt(tolerance)) & (abs(answers) < _SETTINGS.unreachable) & (misses * step < 0)
                    )
                    surprise = misses - before - np.einsum("ijb,jb->ib", slopes, step)
                    is_telling = abs(step).max(axis=0) > tolerance
                    slopes = slopes + np.where(is_telling, surprise[:, None] * step / (step**2).sum(axis=0), 0.0)
                is_open = is_free & (abs(misses) > tolerance)
                if not is_open.any():
                    break
                diagonal = np.einsum("iib->ib", slopes)
                slopes = np.where((diagonal > _SETTINGS.unreachable / 2).all(axis=0), slopes, self._identity / 3)
                matrices = np.where(is_free[:, None] & is_free, slopes, self._identity)
                step = -solved_each(matrices, np.where(is_free & is_open.any(axis=0), misses, 0.0))
                # From next to no effort the total is proportional to it, and a long step is safe.
                is_proportional = (np.einsum("iib->ib", slopes) > _SETTINGS.proportional) & (
                    misses < -_SETTINGS.longest_step
                )
                reach = np.where(is_proportional, np.minimum(-misses - 1, -np.log(_SETTINGS.first_factor)), 0)
                step = np.clip(step, -3 * _SETTINGS.longest_step, np.maximum(reach, _SETTINGS.longest_step))
                logs = logs + step
                before = misses
            else:
                sums = np.where(is_open.any(axis=0), np.nan, sums)
            is_met = is_free & (abs(misses) <= tolerance)
            self._logs = np.where(is_met, logs, self._logs)
            self._sums = np.where(is_met, goals, self._sums)
            self._slopes = np.where(is_met.all(axis=0), slopes, self._identity)
        return sums, is_met
