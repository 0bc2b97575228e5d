"""What constant harvests of other intensities than the optimal one would give, and where the stock collapses."""

from contextlib import suppress

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, switches
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.model.fishery import inside
from fe_harvest.problem.outcome import Table, table_of
from fe_harvest.runtime import journal

#: A stock below this share of the initial one does not replace itself.
_EXTINCT = 1e-6
#: The curve's first intensity after zero, for on/off and for smooth controls; its shortest step; and its most rows.
_FIRST_SWITCHING, _FIRST_SMOOTH, _SHORTEST_STEP, _MOST_ROWS = 0.01, 0.002, 2e-4, 80
#: A step of the curve goes at most this share of the way to where the stock is extrapolated to vanish.
_APPROACH = 0.8
#: The collapse is placed once this share of the stock is left, and that point is within this share of the intensity.
_NEARLY_GONE, _COLLAPSE_ACCURACY = 2e-3, 0.01


def intensity_curve(state: Optimum) -> tuple[Table, float | None]:
    """Return profit, catch and stock when every harvest is one constant, and where the stock collapses."""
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
