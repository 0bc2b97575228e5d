"""The stationary states of a cohort model as a problem for continuation: of an optimum, a game or free entry."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.families.cohort.rest_point import Conditions, RestPoint
from fe_harvest.families.cohort.years import Start, Years, memory_of
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import LONG_RUN
from fe_harvest.solvers.continuation.lags import lag_spectrum, uncounted, with_prices
from fe_harvest.solvers.continuation.systems import DenseJacobian, ParametrisedSystem, Spectrum

#: Gives the fishery with these parameters changed.
type Changed = Callable[[Mapping[str, float]], Fishery]
#: Gives the fishery as the owner of each fleet sees it, or nothing for a sole owner.
type Owners = Callable[[Fishery], Sequence[Fishery]]


@dataclass(frozen=True)
class CohortBranchSettings:
    """How the Jacobian and the defect are computed. Efforts count as fishing mortalities."""

    difference: float = 1e-7
    impulse: float = 1e-5
    #: Where all efforts are at bounds, this keeps the Jacobian regular while a limit's price moves alone.
    loosening: float = 1e-8
    #: No unknown is larger than this.
    largest: float = 50.0
    #: A limit can no longer be met once its price is so many times the revenue.
    unbounded_price: float = 1e2
    #: The defect is counted on a circle that stays this far inside the mirror circle.
    inside_mirror: float = 0.995


_SETTINGS = CohortBranchSettings()


class StationaryFamily(ParametrisedSystem):
    """One unknown w stands for each effort and each limit, so that the equations are smooth in the parameter.

    The effort is w held within its bounds, and its margin is sinh of the rest. Where a limit's w is positive its price
    is sinh w, and else its slack is −sinh w. So a price may grow without bound in few steps.
    """

    comm = MPI.COMM_SELF
    tolerance = 1e-10
    has_spectrum = True

    def __init__(self, changed: Changed, parameter: str, first: Conditions, point: RestPoint, owners: Owners) -> None:
        self._changed = changed
        self._parameter = parameter
        self._first = first
        self._owners = owners
        self._others: dict[str, float] = {}
        self._index = 0
        self.conditions = functools.lru_cache(maxsize=8)(self._conditions)
        efforts, prices = np.split(first.unknowns(point)[None], [first.fleets], axis=1)
        margins, slacks = first.margins_and_slacks(efforts, prices)
        self.start = np.append(efforts + np.arcsinh(margins), np.arcsinh(prices - slacks))
        self.weights = np.ones(len(self.start))

    def _conditions(self, p: float) -> Conditions:
        fishery = self._changed({**self._others, self._parameter: p})
        return self._first.of(fishery, self._owners(fishery))

    def with_parameter(self, name: str, value: float) -> "StationaryFamily":
        other = copy.copy(self)
        other._others = {name: value}
        other.conditions = functools.lru_cache(maxsize=8)(other._conditions)
        return other

    def to_rows(self, x: Array) -> Array:
        return x[None]

    def from_rows(self, rows: Array) -> Array:
        return np.asarray(rows[0])

    def _split(self, x: Array, p: float) -> tuple[Array, Array]:
        """Return the efforts, and each limit's price less its slack."""
        conditions = self.conditions(p)
        efforts, limits = np.split(x, [conditions.fleets], axis=-1)
        return np.clip(efforts, conditions.lower, conditions.upper), np.sinh(limits)

    def _residuals(self, x: Array, p: float) -> Array:
        if not abs(x).max() < _SETTINGS.largest:
            raise SolverError("the efforts or the prices have run away")
        efforts, excesses = self._split(x, p)
        margins, slacks = self.conditions(p).margins_and_slacks(efforts, np.maximum(excesses, 0))
        held = np.sinh(x[:, : efforts.shape[1]] - efforts)
        return np.hstack([margins - held, slacks + np.minimum(excesses, _SETTINGS.loosening * excesses)])

    def residual(self, x: Array, p: float) -> Array:
        return np.asarray(self._residuals(x[None], p)[0])

    def linearise(self, x: Array, p: float) -> DenseJacobian:
        """Each difference leads away from the nearest corner."""
        conditions = self.conditions(p)
        efforts = x[: conditions.fleets]
        nearest = np.where(efforts < (conditions.lower + conditions.upper) / 2, conditions.lower, conditions.upper)
        steps = _SETTINGS.difference * np.where(x > np.pad(nearest, (0, len(x) - len(nearest))), 1.0, -1.0)
        here, *aside = self._residuals(np.vstack([x, x + np.diag(steps)]), p)
        return DenseJacobian(np.transpose(aside - here) / steps)

    def point(self, x: Array, p: float) -> RestPoint:
        return self.conditions(p).point(np.append(*self._split(x, p)), float(abs(self.residual(x, p)).max()))

    def corners(self, x: Array, p: float) -> dict[str, float]:
        conditions = self.conditions(p)
        efforts, limits = np.split(x, [conditions.fleets])
        beyond = np.maximum(conditions.lower - efforts, efforts - conditions.upper)
        fishery = conditions.fishery
        keys = [*(limit.key for limit in fishery.limits), *(f"controls.{fleet.name}" for fleet in fishery.fleets)]
        return dict(zip(keys, np.append(limits, beyond).tolist(), strict=True))

    def unmet(self, x: Array, p: float) -> str | None:
        prices = zip(self._first.fishery.limits, self._split(x, p)[1], strict=True)
        return next((limit.key for limit, price in prices if price > _SETTINGS.unbounded_price), None)

    def spectrum(self, x: Array, p: float, vectors: bool = False) -> Spectrum:
        """Return the defect, and ln z for the root z that lies nearest to the unit circle."""
        conditions = self.conditions(p)
        binds = np.array(list(self.corners(x, p).values())) > 0
        limits, held = np.split(binds, [len(conditions.fishery.limits)])
        if held.all():
            return Spectrum(0, np.zeros(0))
        responses = _responses(conditions, self.point(x, p), np.flatnonzero(~held), np.flatnonzero(limits))
        found = lag_spectrum(responses, conditions.fishery.discount_factor, _SETTINGS.inside_mirror)
        self._index = found.index if found else self._index
        return found or uncounted(self._index)


def _responses(conditions: Conditions, point: RestPoint, free: Array, binding: Array) -> Array:
    """Return by lag how the free fleets' margins and the binding limits' slacks answer to efforts and prices."""
    fishery = conditions.fishery
    half = memory_of(fishery)
    state = conditions.state(point.efforts * fishery.sensitivity)
    start = Start.of(fishery, state.numbers[0])._replace(year=int(LONG_RUN) if fishery.trend else 0)
    counts = fishery.discount_factor ** (np.arange(2 * half + 1.0) - half)

    def conditions_under(change: Array) -> Array:
        efforts = np.tile(point.efforts, (len(counts), 1, 1))
        efforts[half, 0] += change / fishery.sensitivity
        years = Years(fishery, efforts, start)
        results = years.results[:, 0]
        rationing = np.einsum("l,ylr->yr", point.prices, fishery.slacks.gradient(results, years.times))[:, None]
        if conditions.is_open:
            earnings = np.hstack([each.profit(results, years.times) for each in conditions.owners])
            margins = earnings / np.maximum(efforts[:, 0], _SETTINGS.loosening)
        else:
            profits = np.hstack([each.profit.gradient(results, years.times) for each in conditions.owners or [fishery]])
            gradients = years.gradient(counts[:, None, None] * (profits + rationing)) / counts[:, None, None]
            margins = np.einsum("yff->yf", gradients) if conditions.owners else gradients[:, 0]
        scaled = margins / (conditions.unit * fishery.sensitivity)
        return np.hstack([scaled[:, free], (years.slacks[:, 0] / conditions.sizes)[:, binding]])

    changes = _SETTINGS.impulse * np.eye(len(fishery.fleets))[free]
    resting = conditions_under(0 * changes[0])
    to_efforts = np.stack([conditions_under(change) - resting for change in changes], axis=-1) / _SETTINGS.impulse
    return with_prices(to_efforts, fishery.discount_factor)
