"""What constant harvests of other intensities than the optimal one would give, and where the stock collapses."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, switches
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.model.fishery import inside
from fe_harvest.problem.outcome import Table, table_of
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class CurveSettings:
    """How the curve of profit against a constant intensity is traced up to the collapse."""

    #: A stock below this share of the initial one does not replace itself.
    extinct: float = 1e-6
    #: The first intensity after zero is this for on/off controls, and `first_smooth` for others.
    first_switching: float = 0.01
    first_smooth: float = 0.002
    shortest_step: float = 2e-4
    most_rows: int = 80
    #: A step of the curve goes at most this share of the way to where the stock is extrapolated to vanish.
    approach: float = 0.8
    #: The collapse is placed once this share of the stock is left.
    nearly_gone: float = 2e-3
    #: It is then within this share of the intensity.
    collapse_accuracy: float = 0.01


_SETTINGS = CurveSettings()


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
    collapse = None
    count = 20 if base.habitat.space is None else 6
    with suppress(SolverError):
        rows.append(row_at(0.0))
        living = [
            n
            for n in base.names
            if rows[0][f"stock_{n}"] > _SETTINGS.extinct * base.size * base.oldest * base.measure()
        ]
        for name in (name for name in base.names if name not in living):
            journal.note(f"With the least harvest there is next to no {name}: it does not replace itself.")
        intensity = _SETTINGS.first_switching if switches(cycle) else _SETTINGS.first_smooth
        while intensity <= 1 and len(rows) < _SETTINGS.most_rows:
            rows.append(row_at(intensity))
            if not living:
                break
            fall = (alive(rows[-2]) - alive(rows[-1])) / (intensity - rows[-2]["intensity"])
            to_collapse = alive(rows[-1]) / fall if fall > 0 else np.inf
            if alive(rows[-1]) < _SETTINGS.nearly_gone and to_collapse < _SETTINGS.collapse_accuracy * intensity:
                per_intensity = (rows[-1]["effort"] - rows[0]["effort"]) / intensity
                collapse = rows[-1]["effort"] + to_collapse * per_intensity
                break
            if intensity == 1:
                break
            resolving = max(1 / (count * fall), _SETTINGS.shortest_step) if fall > 0 else np.inf
            intensity = min(1.0, intensity + min(1 / count, 2 * intensity, _SETTINGS.approach * to_collapse, resolving))
    return table_of(rows), collapse
