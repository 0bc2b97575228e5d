"""Optimal steady states, and what constant harvests of other intensities would give."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fe_harvest.age.cycle import Cycle
from fe_harvest.age.optimum import Optimum, ascent_on, optimise, switches
from fe_harvest.age.record import Record
from fe_harvest.age.scheme import Scheme
from fe_harvest.age.trajectory import TerminalValue
from fe_harvest.errors import SolverError
from fe_harvest.model import inside
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.outcome import Table, table_of

#: The shares of their ranges at which harvests are tried for a start.
_START_SHARES = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
#: The optimality residuals of a steady state with smooth controls, and with on/off ones.
_SMOOTH_TOLERANCE, _SWITCHING_TOLERANCE = 1e-6, 1e-5
#: The undiscounted optimum is only a start for the discounted one, and may be so many times less exact.
_START_SLACK = 1e3
#: The most updates of the shadow prices. After each, the controls cut the residual by this factor, or to the last.
_PRICE_UPDATES, _INNER_REDUCTION, _INNER_TOLERANCE = 60, 30, 1e-3
#: For so many updates, one in which an effort leapt is followed by another whatever the residual.
_LEAPING_UPDATES = 20
#: So many times in all, an update that empties the sea is taken back and halved.
_RETREATS = 3
#: An update that leaves this share of the residual has stalled. If it did not swing, the damping eases by the factor.
_STALLED, _EASING = 0.9, 1.2
#: A stock below this share of the initial one does not replace itself.
_EXTINCT = 1e-6
#: The curve's first intensity after zero, for on/off and for smooth controls; its shortest step; and its most rows.
_FIRST_SWITCHING, _FIRST_SMOOTH, _SHORTEST_STEP, _MOST_ROWS = 0.01, 0.002, 2e-4, 80
#: A step of the curve goes at most this share of the way to where the stock is extrapolated to vanish.
_APPROACH = 0.8
#: The collapse is placed once this share of the stock is left, and that point is within this share of the intensity.
_NEARLY_GONE, _COLLAPSE_ACCURACY = 2e-3, 0.01


class _Start(NamedTuple):
    value: float
    controls: list[Array]
    unknowns: list[Array] | None
    #: How many species are gone.
    lost: int


def _starts(cycle: Cycle, guessed: bool) -> tuple[list[_Start], float]:
    """The best of some constant harvests for each number of species lost, fewest first; and the profit in play.

    Beyond the effort at which a stock collapses there is no gradient to follow, so look first.
    """
    best: dict[int, _Start] = {}
    profit_scale, failure = 0.0, None
    is_given = guessed and all(block.control.guess is not None for block in cycle.layout.blocks)
    for share in (0.0,) if is_given else _START_SHARES:
        arrays = cycle.layout.start(share, guessed)
        try:
            value, lost = cycle.value(arrays), len(cycle.extinct)
        except SolverError as error:
            failure = error
            continue
        top = max((start.value for start in best.values()), default=-np.inf)
        if lost not in best or value > best[lost].value:
            best[lost] = _Start(value, arrays, cycle.unknowns, lost)
        # What the trickle in an empty sea earns is no measure of the profit.
        if lost < len(cycle.scheme.names) and (value > top or not profit_scale):
            profit_scale = max(profit_scale, cycle.turnover)
        elif value < top - 2 * abs(top) and profit_scale:
            break
    if failure and not best:
        raise failure
    return [best[lost] for lost in sorted(best)], profit_scale or 1.0


def _most_profitable(scheme: Scheme, tolerance: float) -> Optimum:
    """From the guesses. If a species is gone at the end of that, also from the least harvest up."""
    best, failure = None, None
    has_guesses = any(control.guess is not None for control in scheme.model.controls)
    for guessed in (True, False)[: 1 + has_guesses]:
        try:
            starts, profit_scale = _starts(Cycle(scheme), guessed)
            for start in starts:
                if best is None or start is starts[0] or start.value > best.value:
                    cycle = Cycle(scheme)
                    cycle.unknowns = start.unknowns
                    found = optimise(cycle, start.controls, profit_scale, tolerance)
                    best = found if best is None or found.value > best.value else best
        except SolverError as error:
            # A search that broke off may have been on its way to a better state than any that was found.
            failure, best = failure or error, None
        if best and not _extinct_in(best):
            break
    if best is None:
        assert failure is not None
        raise failure
    return best


def _extinct_in(state: Optimum) -> set[str]:
    assert isinstance(state.functional, Cycle)
    state.functional.value(state.controls)
    return set(state.functional.extinct)


def best_state(scheme: Scheme, discount: float, near: Optimum | None = None) -> Optimum:
    """The most profitable steady state or, with a discount, the rest point of the optimal paths."""
    cycle = Cycle(scheme)
    tolerance = _SWITCHING_TOLERANCE if switches(cycle) else _SMOOTH_TOLERANCE
    if near is not None:
        arrays = cycle.layout.taken_from(near.functional.layout, near.controls)
        if discount:
            state = _rest_point(cycle, arrays, discount, near.profit_scale, tolerance)
        else:
            state = optimise(cycle, arrays, near.profit_scale, tolerance)
        # No gradient leads out of an empty sea, so what a neighbour says of it is not taken on trust.
        if not _extinct_in(state):
            return state
    best = _most_profitable(scheme, tolerance * (_START_SLACK if discount else 1))
    if not discount:
        return best if near is None or best.value >= state.value else state
    assert isinstance(best.functional, Cycle)
    gone = _extinct_in(best)
    state = _rest_point(best.functional, best.controls, discount, best.profit_scale, tolerance)
    return replace(state, forgone=best.value if _extinct_in(state) > gone else None)


def _rest_point(cycle: Cycle, arrays: list[Array], discount: float, profit_scale: float, tolerance: float) -> Optimum:
    """It maximises profit less the interest on the stock at its own shadow prices, so the two are improved in turn."""
    scheme = cycle.scheme
    iterations, damping, before, retreats, is_done = 0, 1.0, np.inf, 0, False
    # The newborn have not been kept from an earlier step, and owe no interest.
    interest_rates = np.append(0.0, -np.expm1(-discount * scheme.grid.gaps))
    rent = move = [np.zeros(())] * len(scheme.names)
    for update in range(_PRICE_UPDATES):
        cycle.rent, cycle.discount = None, discount
        here = ascent_on(cycle, profit_scale, tolerance).evaluate(cycle.layout.pack(arrays))
        if here.residual <= tolerance and is_done:
            return Optimum(cycle, arrays, here.value * profit_scale, here.residual, iterations, profit_scale)
        interest, gone = [interest_rates * price for price in cycle.prices], set(cycle.extinct)
        last, move = move, [new - old for new, old in zip(interest, rent, strict=True)]
        if here.residual > _STALLED * before:
            # Bounds cap the residual, so far from the rest point it does not fall. Only swings call for damping.
            swings = total(scheme.comm, sum(np.vdot(a, b) for a, b in zip(move, last, strict=True))) < 0
            damping = damping / 2 if swings else min(1.0, _EASING * damping)
        cycle.discount, before = 0.0, here.residual
        inner_tolerance = max(tolerance / 3, min(here.residual / _INNER_REDUCTION, _INNER_TOLERANCE))
        while True:
            cycle.rent = [old + damping * step for old, step in zip(rent, move, strict=True)]
            found = optimise(cycle, arrays, profit_scale, inner_tolerance)
            # Too high a rent empties the sea, which is a rest point whatever else is one.
            if retreats == _RETREATS or not set(cycle.extinct) - gone or not _extinct_in(found) - gone:
                break
            damping, retreats = damping / 2, retreats + 1
        rent, arrays, iterations = cycle.rent, found.controls, iterations + max(found.iterations, 1)
        is_done = not found.has_leapt or update >= _LEAPING_UPDATES
    raise SolverError(
        f"the shadow prices of the steady state did not converge in {_PRICE_UPDATES} updates (residual {before:.1e}). "
        "`solve` with a `horizon` needs no steady state"
    )


def terminal_value_at(state: Optimum) -> TerminalValue:
    """The value of a stock near the steady state, to first order."""
    cycle, scheme = state.functional, state.functional.scheme
    assert isinstance(cycle, Cycle)
    cycle.value(state.controls)
    cycle.gradient(state.controls)
    discount_factor = np.exp(-cycle.discount * scheme.step)
    weight = scheme.step * np.sqrt(discount_factor)
    prices = scheme.move_transposed([weight * price[0, :, 1:] for price in cycle.prices], scheme.step)
    stock = scheme.comm.allreduce(sum(np.vdot(p, n) for p, n in zip(prices, cycle.evaluation.leaving, strict=True)))
    return TerminalValue(state.value * weight / (1 - discount_factor) - stock, prices)


def intensity_curve(state: Optimum) -> tuple[Table, float | None]:
    """Profit, catch and stock when every harvest is one constant, and where the stock collapses."""
    base = state.functional.scheme
    cycle = Cycle(base.on(base.grid, optimising=False))
    blocks = cycle.layout.blocks
    harvests = [i for i, block in enumerate(blocks) if block.control.removal]
    if not harvests:
        return {}, None
    units = [4 * base.comm.allreduce(float(np.max(a, initial=0)), op=max) or 1.0 for a in state.controls]

    def row_at(intensity: float) -> dict[str, float]:
        arrays = list(state.controls)
        for i in harvests:
            arrays[i] = inside(blocks[i].lower, blocks[i].upper, intensity, units[i]) + np.zeros(blocks[i].shape)
        record = Record(cycle.scheme, 1)
        cycle.value(arrays, record)
        level = base.comm.allreduce(float(np.max(arrays[harvests[0]], initial=-np.inf)), op=max)
        columns = {h: float(column[0]) for h, column in record.columns.items() if not h.startswith("effort")}
        return {"intensity": intensity, "effort": level, **columns}

    def alive(row: dict[str, float]) -> float:
        return float(min(row[f"stock_{name}"] / rows[0][f"stock_{name}"] for name in living))

    rows: list[dict[str, float]] = []
    collapse, count = None, 20 if base.habitat.space is None else 6
    with suppress(SolverError):
        rows.append(row_at(0.0))
        living = [n for n in base.names if rows[0][f"stock_{n}"] > _EXTINCT * base.size * base.oldest * base.measure()]
        for name in (name for name in base.names if name not in living):
            journal.note(f"With the least harvest there is next to no {name}: it does not replace itself.")
        intensity = _FIRST_SWITCHING if switches(cycle) else _FIRST_SMOOTH
        while intensity <= 1 and len(rows) < _MOST_ROWS:
            rows.append(row_at(intensity))
            if not living:
                break
            fall = (alive(rows[-2]) - alive(rows[-1])) / (intensity - rows[-2]["intensity"])
            to_collapse = alive(rows[-1]) / fall if fall > 0 else np.inf
            if alive(rows[-1]) < _NEARLY_GONE and to_collapse < _COLLAPSE_ACCURACY * intensity:
                per_intensity = (rows[-1]["effort"] - rows[0]["effort"]) / intensity
                collapse = rows[-1]["effort"] + to_collapse * per_intensity
                break
            if intensity == 1:
                break
            resolving = max(1 / (count * fall), _SHORTEST_STEP) if fall > 0 else np.inf
            intensity = min(1.0, intensity + min(1 / count, 2 * intensity, _APPROACH * to_collapse, resolving))
    return table_of(rows), collapse
