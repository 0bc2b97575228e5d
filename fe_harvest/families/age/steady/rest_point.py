"""The steady state at which discounted optimal paths rest.

It maximises profit less a rent, the interest on the stock at its own shadow prices. So the rent and the controls are
improved in turn: rent ← rent + relaxation · (interest − rent).
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, ascent_on, optimise
from fe_harvest.numerics.parallel import Array, Comm, total


@dataclass(frozen=True)
class RentSettings:
    """How the rent of a discounted steady state is updated in turn with its controls."""

    #: The rent is updated at most so often.
    price_updates: int = 60
    #: After each update the controls cut the residual by this factor, or to `inner_tolerance`.
    inner_reduction: int = 30
    inner_tolerance: float = 1e-3
    #: For so many updates, one in which an effort leapt is followed by another whatever the residual.
    leaping_updates: int = 20
    #: The shares that are tried of an update that empties the sea.
    retreats: tuple[float, ...] = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
    #: An update that leaves this share of the residual has stalled.
    stalled: float = 0.9
    #: If it did not swing, the damping eases by this factor.
    easing: float = 1.2
    #: Updates creep if the cosine between two is above this.
    parallel: float = 0.999
    #: The next then goes this share of the way to their limit.
    extrapolation: float = 0.7


_SETTINGS = RentSettings()
#: A stock that the updates bring below this share of what it was is taken to vanish.
DWINDLED = 1e-3
#: The multiples of the last change in the controls that are tried, to finish such a stock.
_PUSHES = 4.0 ** np.arange(1, 7)


def rest_point(
    cycle: Cycle,
    arrays: list[Array],
    discount: float,
    profit_scale: float,
    tolerance: float,
    maximise: Callable[[Cycle, list[Array], float, float], Optimum] = optimise,
) -> Optimum:
    """Return the rest point near these controls. `maximise` finds the best controls under one rent."""
    scheme = cycle.scheme
    earlier = arrays
    first_stocks = None
    iterations = 0
    relaxation = 1.0
    before = np.inf
    is_done = False
    # The newborn have not been kept from an earlier step, and owe no interest.
    interest_rates = np.append(0.0, -np.expm1(-discount * scheme.grid.gaps))
    rent: list[Array] = [np.zeros((len(cycle.times), scheme.nodes, scheme.cells + 1))] * len(scheme.names)
    move = rent
    for update in range(_SETTINGS.price_updates):
        cycle.rent = None
        cycle.discount = discount
        if cycle.limits:
            cycle.value(arrays)
            cycle.limits.accrue(discount)
        here = ascent_on(cycle, profit_scale, tolerance).evaluate(cycle.layout.pack(arrays))
        if here.residual <= tolerance and is_done:
            return Optimum(
                cycle, arrays, float(cycle.step_weights @ cycle.profits), here.residual, iterations, profit_scale
            )
        interest = [interest_rates * price for price in cycle.prices]
        gone = cycle.extinct
        first_stocks = cycle.stocks() if first_stocks is None else first_stocks
        low = {scheme.names[s] for s in np.flatnonzero(cycle.stocks() < DWINDLED * first_stocks)}
        dwindled = low.intersection(scheme.terms.harvested) - gone
        if dwindled and (pushed := _beyond_collapse(cycle, earlier, arrays, dwindled)):
            arrays = pushed
            continue
        last = move
        move = [new - old for new, old in zip(interest, rent, strict=True)]
        relaxation = _relaxation(scheme.comm, relaxation, last, move, here.residual > _SETTINGS.stalled * before)
        cycle.discount = 0.0
        before = here.residual
        inner_tolerance = max(tolerance / 3, min(here.residual / _SETTINGS.inner_reduction, _SETTINGS.inner_tolerance))
        steps = [relaxation * step for step in move]
        improve = functools.partial(maximise, cycle, arrays, profit_scale, inner_tolerance)
        found, share = _under_new_rent(cycle, improve, rent, steps, gone)
        rent = [old + share * step for old, step in zip(rent, steps, strict=True)]
        relaxation = max(share * relaxation, min(relaxation, 1.0))
        earlier = arrays
        arrays = found.controls
        iterations += max(found.iterations, 1)
        is_done = not found.has_leapt or update >= _SETTINGS.leaping_updates
    raise SolverError(
        f"the shadow prices of the steady state did not converge in {_SETTINGS.price_updates} updates "
        f"(residual {before:.1e}). "
        "`solve` with a `horizon` needs no steady state"
    )


def _under_new_rent(
    cycle: Cycle, improve: Callable[[], Optimum], rent: list[Array], steps: list[Array], gone: set[str]
) -> tuple[Optimum, float]:
    """Return the best controls once the rent has taken these steps, or a share of them; and that share.

    Too high a rent empties the sea, which is a rest point whatever else is one. So a share that keeps it is preferred.
    """

    def attempt(share: float) -> tuple[Optimum, bool]:
        cycle.rent = [old + share * step for old, step in zip(rent, steps, strict=True)]
        found = improve()
        return found, cycle.extinct <= gone or cycle.extinct_under(found.controls) <= gone

    whole, keeps_stock = attempt(1.0)
    for share in () if keeps_stock else _SETTINGS.retreats:
        with suppress(SolverError):
            found, keeps_stock = attempt(share)
            if keeps_stock:
                return found, share
    return whole, 1.0


def _relaxation(comm: Comm, relaxation: float, last: list[Array], move: list[Array], has_stalled: bool) -> float:
    """Return the next step's factor.

    If each move is q times the last, their limit is 1 / (1 − q) steps away (Aitken).
    """
    old, mixed, new = (
        total(comm, float(sum(np.vdot(a, b) for a, b in zip(left, right, strict=True))))
        for left, right in ((last, last), (last, move), (move, move))
    )
    if relaxation >= 1 and _SETTINGS.parallel * np.sqrt(old * new) < mixed < old:
        return float(np.clip(_SETTINGS.extrapolation / (1 - mixed / old), 1 / relaxation, 2)) * relaxation
    # Bounds cap the residual, so far from the rest point it does not fall. Only swings call for damping.
    if has_stalled:
        return min(1.0, relaxation / 2 if mixed < 0 else _SETTINGS.easing * relaxation)
    return min(1.0, relaxation)


def _beyond_collapse(cycle: Cycle, before: list[Array], now: list[Array], names: set[str]) -> list[Array] | None:
    """Carry the controls on in the direction of their last change until these species are gone, if they go."""
    for push in _PUSHES:
        pushed = [
            np.clip(new + push * (new - old), block.lower, block.upper)
            for old, new, block in zip(before, now, cycle.layout.blocks, strict=True)
        ]
        if names <= cycle.extinct_under(pushed):
            return pushed
    return None
