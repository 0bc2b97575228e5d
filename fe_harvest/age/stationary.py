"""Optimal steady states, and what constant harvests of other intensities would give."""

from contextlib import suppress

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


def _best_start(cycle: Cycle) -> tuple[list[Array], float]:
    """Beyond the effort at which a stock collapses there is no gradient to follow, so look first."""
    best, profit_scale, failure = None, 0.0, None
    guessed = all(block.control.guess is not None for block in cycle.layout.blocks)
    for share in (0.0,) if guessed else _START_SHARES:
        arrays = cycle.layout.start(share)
        try:
            value = cycle.value(arrays)
        except SolverError as error:
            failure = error
            continue
        if best is None or value > best[0]:
            best, profit_scale = (value, arrays, cycle.unknowns), max(profit_scale, cycle.turnover)
        elif value < best[0] - 2 * abs(best[0]) and profit_scale:
            break
        profit_scale = profit_scale or cycle.turnover
    if best is None:
        raise failure or SolverError("no stationary stock was found")
    cycle.unknowns = best[2]
    return best[1], profit_scale or 1.0


def best_state(scheme: Scheme, discount: float, near: Optimum | None = None) -> Optimum:
    """The most profitable steady state or, with a discount, the rest point of the optimal paths.

    That rest point maximises profit less the interest on the stock at its own shadow prices,
    so prices and controls are improved in turn.
    """
    cycle = Cycle(scheme)
    if near is None:
        arrays, profit_scale = _best_start(cycle)
    else:
        arrays, profit_scale = cycle.layout.taken_from(near.functional.layout, near.controls), near.profit_scale
    tolerance = _SWITCHING_TOLERANCE if switches(cycle) else _SMOOTH_TOLERANCE
    if not discount:
        return optimise(cycle, arrays, profit_scale, tolerance)
    iterations, damping, before = 0, 1.0, np.inf
    # The newborn have not been kept from an earlier step, and owe no interest.
    interest_rates = np.append(0.0, -np.expm1(-discount * scheme.grid.gaps))
    if near is None:
        arrays = optimise(cycle, arrays, profit_scale, _START_SLACK * tolerance).controls
    rent = move = [np.zeros(())] * len(scheme.names)
    is_done = False
    for update in range(_PRICE_UPDATES):
        cycle.rent, cycle.discount = None, discount
        here = ascent_on(cycle, profit_scale, tolerance).evaluate(cycle.layout.pack(arrays))
        if here.residual <= tolerance and is_done:
            return Optimum(cycle, arrays, here.value * profit_scale, here.residual, iterations, profit_scale)
        interest = [interest_rates * price for price in cycle.prices]
        last, move = move, [new - old for new, old in zip(interest, rent, strict=True)]
        if here.residual > _STALLED * before:
            # Bounds cap the residual, so far from the rest point it does not fall. Only swings call for damping.
            swings = total(scheme.comm, sum(np.vdot(a, b) for a, b in zip(move, last, strict=True))) < 0
            damping = damping / 2 if swings else min(1.0, _EASING * damping)
        rent, before = [old + damping * step for old, step in zip(rent, move, strict=True)], here.residual
        cycle.rent, cycle.discount = rent, 0.0
        found = optimise(
            cycle, arrays, profit_scale, max(tolerance / 3, min(here.residual / _INNER_REDUCTION, _INNER_TOLERANCE))
        )
        arrays, iterations = found.controls, iterations + max(found.iterations, 1)
        is_done = not found.has_leapt or update >= _LEAPING_UPDATES
    raise SolverError(
        f"the shadow prices of the steady state did not converge (residual {before:.1e}). With this "
        "discount it may be best to exhaust the stock, or to cycle: try `solve` with a `horizon`"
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
