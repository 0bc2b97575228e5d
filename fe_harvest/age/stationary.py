"""Optimal steady states, and what constant harvests of other intensities would give."""

from contextlib import suppress
from typing import Any

import numpy as np

from fe_harvest.age.cycle import Cycle
from fe_harvest.age.optimum import Optimum, ascent_on, optimise, switches
from fe_harvest.age.record import Record
from fe_harvest.age.scheme import Scheme
from fe_harvest.age.trajectory import Ending
from fe_harvest.errors import SolverError
from fe_harvest.model import inside
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.outcome import Table, table_of


def _best_start(cycle: Cycle) -> tuple[list[Array], float]:
    """Beyond the effort at which a stock collapses there is no gradient to follow, so look first."""
    best, money, failure = None, 0.0, None
    guessed = all(slot.control.guess is not None for slot in cycle.layout.slots)
    for share in (0.0,) if guessed else (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0):
        arrays = cycle.layout.start(share)
        try:
            value = cycle.value(arrays)
        except SolverError as error:
            failure = error
            continue
        if best is None or value > best[0]:
            best, money = (value, arrays, cycle.unknowns), max(money, cycle.turnover)
        elif value < best[0] - 2 * abs(best[0]) and money:
            break
        money = money or cycle.turnover
    if best is None:
        raise failure or SolverError("no stationary stock was found")
    cycle.unknowns = best[2]
    return best[1], money or 1.0


def best_state(scheme: Scheme, discount: float, near: Optimum | None = None) -> Optimum:
    """The most profitable steady state or, with a discount, the rest point of the optimal paths.

    That rest point maximises profit less the interest on the stock at its own shadow prices,
    so prices and controls are improved in turn.
    """
    cycle = Cycle(scheme)
    if near is None:
        arrays, money = _best_start(cycle)
    else:
        arrays, money = cycle.layout.taken_from(near.problem.layout, near.controls), near.money
    tolerance = 1e-5 if switches(cycle) else 1e-6
    if not discount:
        return optimise(cycle, arrays, money, tolerance)
    fade, iterations, damping, before = np.exp(-discount * scheme.step), 0, 1.0, np.inf
    if near is None:
        arrays = optimise(cycle, arrays, money, 1e3 * tolerance).controls
    rent = move = [np.zeros(())] * len(scheme.names)
    for _ in range(60):
        cycle.rent, cycle.fade = None, fade
        here = ascent_on(cycle, money, tolerance).evaluate(cycle.layout.pack(arrays))
        if here.residual <= tolerance and iterations:
            return Optimum(cycle, arrays, here.value * money, here.residual, iterations, money)
        interest = [(1 - fade) * price * (np.arange(scheme.cells + 1) > 0) for price in cycle.prices]
        last, move = move, [new - old for new, old in zip(interest, rent, strict=True)]
        if here.residual > 0.9 * before:
            # Bounds cap the residual, so far from the rest point it does not fall. Only swings call for damping.
            swings = total(scheme.comm, sum(np.vdot(a, b) for a, b in zip(move, last, strict=True))) < 0
            damping = damping / 2 if swings else min(1.0, 1.2 * damping)
        rent, before = [old + damping * step for old, step in zip(rent, move, strict=True)], here.residual
        cycle.rent, cycle.fade = rent, 1.0
        found = optimise(cycle, arrays, money, max(tolerance / 3, min(here.residual / 30, 1e-3)))
        arrays, iterations = found.controls, iterations + max(found.iterations, 1)
    raise SolverError(
        f"the shadow prices of the steady state did not settle (residual {before:.1e}). With this "
        "discount it may be best to exhaust the stock, or to cycle: try `solve` with a `horizon`"
    )


def ending_at(state: Optimum) -> Ending:
    """The worth of a stock near the steady state, to first order."""
    cycle, scheme = state.problem, state.problem.scheme
    assert isinstance(cycle, Cycle)
    cycle.value(state.controls)
    cycle.slopes(state.controls)
    worth = scheme.step * np.sqrt(cycle.fade)
    prices = scheme.habitat.diffuse([worth * price[0, :, 1:] for price in cycle.prices], scheme.step, transposed=True)
    stock = scheme.comm.allreduce(sum(np.vdot(p, n) for p, n in zip(prices, cycle.evaluation.leaving, strict=True)))
    return Ending(state.value * worth / (1 - cycle.fade) - stock, prices)


def intensity_curve(state: Optimum) -> tuple[Table, float | None]:
    """Profit, catch and stock when every harvest is one constant, and where the stock collapses."""
    model = state.problem.scheme.model
    base = state.problem.scheme
    cycle = Cycle(Scheme(model, base.habitat, base.cells, optimising=False, terms=base.terms))
    slots = cycle.layout.slots
    harvests = [i for i, slot in enumerate(slots) if slot.control.removal]
    if not harvests:
        return {}, None
    units = [4 * base.comm.allreduce(float(np.max(a, initial=0)), op=max) or 1.0 for a in state.controls]

    def row_at(intensity: float) -> dict[str, Any]:
        arrays = list(state.controls)
        for i in harvests:
            arrays[i] = inside(slots[i].lower, slots[i].upper, intensity, units[i]) + np.zeros(slots[i].shape)
        record = Record(cycle.scheme, 1)
        cycle.value(arrays, record)
        level = base.comm.allreduce(float(np.max(arrays[harvests[0]], initial=-np.inf)), op=max)
        columns = {h: float(column[0]) for h, column in record.columns.items() if not h.startswith("effort")}
        return {"intensity": intensity, "effort": level, **columns}

    def alive(row: dict[str, Any]) -> float:
        return float(min(row[f"stock_{name}"] / rows[0][f"stock_{name}"] for name in living))

    rows: list[dict[str, Any]] = []
    collapse, count = None, 20 if base.habitat.space is None else 6
    with suppress(SolverError):
        rows.append(row_at(0.0))
        living = [n for n in base.names if rows[0][f"stock_{n}"] > 1e-6 * base.size * base.oldest * base.measure()]
        for name in (name for name in base.names if name not in living):
            journal.note(f"With the least harvest there is next to no {name}: it does not replace itself.")
        intensity = 0.01 if switches(cycle) else 0.002
        while intensity <= 1 and len(rows) < 80:
            rows.append(row_at(intensity))
            if not living:
                break
            fall = (alive(rows[-2]) - alive(rows[-1])) / (intensity - rows[-2]["intensity"])
            reach = alive(rows[-1]) / fall if fall > 0 else np.inf
            if alive(rows[-1]) < 2e-3 and reach < 0.01 * intensity:
                per_intensity = (rows[-1]["effort"] - rows[0]["effort"]) / intensity
                collapse = rows[-1]["effort"] + reach * per_intensity
                break
            if intensity == 1:
                break
            intensity = min(
                1.0,
                intensity + min(1 / count, 2 * intensity, 0.8 * reach, max(0.5 / count / max(fall, 1e-9), 1e-4) * 2),
            )
    return table_of(rows), collapse
