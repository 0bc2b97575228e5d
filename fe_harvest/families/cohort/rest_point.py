"""The stationary efforts of several fleets, within limits: where no year's extra effort gains anything.

With the marginal values m of `adjoint.py`, to which each limit adds its slack c at its price λ, they solve

    effort = clip(effort + m, min, max),        min(λ, c) = 0.

Without a discount that is the greatest steady profit, which SLSQP finds. From there the root is followed as the
discount rises, and in a game as each player stops counting the others' profit.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize, nnls

from fe_harvest.errors import LimitNotMet, SolverError
from fe_harvest.families.cohort.adjoint import effort_derivatives, stationary
from fe_harvest.families.cohort.equilibrium import Equilibrium, equilibrium
from fe_harvest.families.cohort.fishery import Fishery
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import LONG_RUN


@dataclass(frozen=True)
class RestSettings:
    """How the stationary efforts are sought. Efforts count as fishing mortalities, and profit as a share of revenue."""

    #: So many efforts are scanned for each fleet, at fishing mortalities from `least_mortality` up.
    scanned: int = 60
    least_mortality: float = 1e-3
    #: Limits must hold at so many shares of the efforts too, from `least_share` up.
    shares: int = 12
    least_share: float = 0.02
    #: SLSQP starts from so many of the best.
    starts: int = 3
    #: It is started again at most so often, with efforts up to twice the last and `least_rise` more.
    doublings: int = 12
    least_rise: float = 0.05
    #: The greatest residual of a root, and the share by which a limit may be missed.
    tolerance: float = 1e-7
    #: The step of the differences that give the Jacobian.
    difference: float = 1e-7
    #: The shortest share of the way to the discount that is tried.
    shortest_step: float = 1 / 64
    evaluations: int = 60


_SETTINGS = RestSettings()


class RestPoint(NamedTuple):
    efforts: Array
    #: For each limit, what one more unit of slack earns in a year.
    prices: Array
    residual: float = 0.0


class Conditions:
    """The unknowns are the scaled efforts, and then the scaled prices."""

    def __init__(self, fishery: Fishery, owners: Sequence[Fishery], is_open: bool = False) -> None:
        """If access `is_open`, each fleet enters until it earns its owner nothing."""
        self.fishery = fishery
        self.owners = owners
        self.is_open = is_open
        self.fleets = len(fishery.fleets)
        self.lower, self.upper = (bound * fishery.sensitivity for bound in fishery.long_run_bounds)
        levels = np.geomspace(_SETTINGS.least_mortality, self.upper.max() or 1.0, _SETTINGS.scanned)
        spread = np.random.default_rng(0).choice(levels, (_SETTINGS.scanned * (self.fleets - 1), self.fleets))
        together = np.outer(np.append(0.0, levels), np.ones(self.fleets))
        self.scan = np.clip(np.vstack([together, spread]), self.lower, self.upper)
        scanned = self.state(self.scan)
        self.unit = float(abs(scanned.columns()["revenue"]).max()) or 1.0
        bounds = fishery.formulas(*(limit.level for limit in fishery.limits))(scanned.seen, LONG_RUN)
        self.sizes = np.where(bounds.any(axis=0), abs(bounds).max(axis=0), abs(scanned.slacks).max(axis=0)).clip(1e-300)
        #: Whether each limit is one that the least efforts keep.
        self._is_eased = scanned.slacks[0] >= 0
        self.ranking = np.lexsort((-scanned.profit, self.shortfalls(self.scan).sum(axis=1)))

    def of(self, fishery: Fishery, owners: Sequence[Fishery]) -> "Conditions":
        """Return the conditions of a fishery with other parameters, in the same units."""
        other = copy.copy(self)
        other.fishery = fishery
        other.owners = owners
        other.lower, other.upper = (bound * fishery.sensitivity for bound in fishery.long_run_bounds)
        return other

    def shortfalls(self, efforts: Array) -> Array:
        """Return by what share each row of efforts misses each limit, there or on the way from the least efforts.

        A stock that is fished far down keeps a quota too, but it cannot get there while the quota holds.
        """
        shares = np.geomspace(_SETTINGS.least_share, 1, _SETTINGS.shares)[:, None, None]
        on_the_way = self.state((self.lower + shares * (efforts - self.lower)).reshape(-1, self.fleets))
        slacks = on_the_way.slacks.reshape(len(shares), len(efforts), -1) / self.sizes
        return np.maximum(-np.where(self._is_eased, slacks.min(axis=0), slacks[-1]) - np.sqrt(_SETTINGS.tolerance), 0)

    def state(self, x: Array) -> Equilibrium:
        return equilibrium(self.fishery, np.atleast_2d(x)[:, : self.fleets] / self.fishery.sensitivity)

    def margins(self, state: Equilibrium, discount_factor: float, owners: Sequence[Fishery] = ()) -> Array:
        """Return the derivatives of the profit, of each slack and of each owner's profit: (state, objective, fleet)."""
        fishery = self.fishery
        profit, *own = (each.profit.gradient(state.seen, LONG_RUN) / self.unit for each in (fishery, *owners))
        slacks = fishery.slacks.gradient(state.seen, LONG_RUN) / self.sizes[:, None]
        weights = np.concatenate([profit, slacks, *own], axis=1)
        return effort_derivatives(fishery, state.course, weights, stationary(discount_factor)) / fishery.sensitivity

    def most_profitable(self, start: Array) -> Array:
        def loss(x: Array) -> tuple[float, Array]:
            state = self.state(x)
            return -float(state.profit[0]) / self.unit, -self.margins(state, 1.0)[0, 0]

        limits = {
            "type": "ineq",
            "fun": lambda x: self.state(x).slacks[0] / self.sizes,
            "jac": lambda x: self.margins(self.state(x), 1.0)[0, 1:],
        }
        constraints = [limits] if self.fishery.limits else []
        x = start
        # A step must not leap across a collapse, so each round may only double the efforts.
        for _ in range(_SETTINGS.doublings):
            upper = np.minimum(self.upper, 2 * x + _SETTINGS.least_rise)
            bounds = np.column_stack([self.lower, upper])
            found = minimize(loss, x, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-12)
            x = np.clip(found.x, self.lower, upper)
            if not np.any(np.isclose(x, upper) & (upper < self.upper)):
                break
        return x

    def priced(self, efforts: Array) -> Array:
        """Return the unknowns, with the prices that best cancel the undiscounted margins of the free efforts."""
        state = self.state(efforts)
        margins = self.margins(state, 1.0)[0]
        binds = state.slacks[0] / self.sizes < np.sqrt(_SETTINGS.tolerance)
        is_free = (efforts > self.lower + _SETTINGS.tolerance) & (efforts < self.upper - _SETTINGS.tolerance)
        prices = np.zeros(len(binds))
        if binds.any() and is_free.any():
            prices[binds] = nnls(-margins[1:][binds][:, is_free].T, margins[0, is_free])[0]
        return np.append(efforts, prices)

    def residuals(self, x: Array, progress: float) -> Array:
        """Return the residual of each row of unknowns, at this share of the way to the discount and to the game."""
        efforts, prices = np.split(x, [self.fleets], axis=1)
        margin, slacks = self.margins_and_slacks(efforts, prices, progress)
        moved = np.clip(efforts + margin, self.lower, self.upper)
        return np.hstack([efforts - moved, np.minimum(prices, slacks)])

    def margins_and_slacks(self, efforts: Array, prices: Array, progress: float = 1.0) -> tuple[Array, Array]:
        """Return for each row what more effort gains each fleet at these prices, and each limit's scaled slack."""
        entered = np.maximum(efforts, _SETTINGS.difference * self.is_open)
        state = self.state(entered)
        margins = self.margins(state, 1 - progress * (1 - self.fishery.discount_factor), self.owners)
        profit, of_slacks, own = np.split(margins, [1, 1 + prices.shape[1]], axis=1)
        margin = profit[:, 0] + np.einsum("nl,nlf->nf", prices, of_slacks)
        if self.is_open:
            earnings = np.hstack([each.profit(state.seen, LONG_RUN) for each in self.owners])
            margin += earnings / (entered * self.unit) - profit[:, 0]
        elif self.owners:
            margin += progress * (np.einsum("nff->nf", own) - profit[:, 0])
        return margin, state.slacks / self.sizes

    def point(self, x: Array, residual: float) -> RestPoint:
        """Return these unknowns in the case's units."""
        efforts = np.minimum(x[: self.fleets], self.upper)
        efforts = np.where(efforts < self.lower + _SETTINGS.tolerance, self.lower, efforts) / self.fishery.sensitivity
        prices = x[self.fleets :]
        return RestPoint(efforts, np.where(prices > _SETTINGS.tolerance, prices, 0) * self.unit / self.sizes, residual)

    def unknowns(self, point: RestPoint) -> Array:
        return np.append(point.efforts * self.fishery.sensitivity, point.prices * self.sizes / self.unit)

    def root(self, start: Array, progress: float) -> tuple[Array, float]:
        """Return what a trust-region Gauss–Newton method reaches, and its residual. Fleets may be interchangeable."""

        def jacobian(x: Array) -> Array:
            here, *aside = self.residuals(np.vstack([x, x + _SETTINGS.difference * np.eye(len(x))]), progress)
            return np.transpose(aside - here) / _SETTINGS.difference

        exactly = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": _SETTINGS.evaluations}
        found = least_squares(lambda x: self.residuals(x[None], progress)[0], start, jacobian, **exactly)
        return found.x, float(abs(found.fun).max())


def rest_point(fishery: Fishery, owners: Sequence[Fishery] = ()) -> RestPoint:
    """Return the stationary optimum. With the fishery as each fleet's owner sees it, return their equilibrium."""
    conditions = Conditions(fishery, owners)
    optima = np.array([conditions.most_profitable(conditions.scan[i]) for i in conditions.ranking[: _SETTINGS.starts]])
    states = conditions.state(optima)
    shortfalls = conditions.shortfalls(optima)
    best = np.lexsort((-states.profit, shortfalls.sum(axis=1)))[0]
    if shortfalls[best].any():
        worst = int(np.argmax(shortfalls[best]))
        raise LimitNotMet(
            f"{fishery.limits[worst].key} cannot be met in the long run: the nearest constant efforts miss it by "
            f"{shortfalls[best, worst]:.2%}. Loosen it, or the bounds of the efforts"
        )
    x = conditions.priced(optima[best])
    progress = 0.0
    step = 1.0
    while progress < 1:
        found, residual = conditions.root(x, min(progress + step, 1.0))
        if residual < _SETTINGS.tolerance:
            x = found
            progress += step
        elif (step := step / 2) < _SETTINGS.shortest_step:
            raise SolverError(
                f"no stationary efforts were found (residual {residual:.1e}). At this discount it may pay to fish a "
                "stock out: `solve` needs no stationary state"
            )
    return conditions.point(x, residual)


def entry_point(fishery: Fishery, owners: Sequence[Fishery]) -> RestPoint:
    """Return the stationary efforts at which no fleet earns anything. Each has an owner of its own."""
    conditions = Conditions(fishery, owners, is_open=True)
    scan = conditions.scan[: _SETTINGS.scanned + 1]
    pays = (conditions.state(scan).profit > 0) & ~conditions.shortfalls(scan).any(axis=1)
    start = np.append(scan[np.flatnonzero(pays).max(initial=0)], np.zeros(len(fishery.limits)))
    x, residual = conditions.root(start, 1.0)
    if not residual < _SETTINGS.tolerance:
        raise SolverError(f"no efforts were found at which free entry rests (residual {residual:.1e})")
    return conditions.point(x, residual)
