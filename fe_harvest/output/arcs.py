"""The arcs of a control that profit is linear in: the times through which it is at one bound, or singular."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fe_harvest.output.run import Columns, Run
from fe_harvest.summaries import Regime

REGIMES: dict[Regime, str] = {
    "min": "at its min",
    "max": "at its max",
    "singular": "between its bounds (singular)",
    "closed": "closed",
    "mixed": "set place by place",
}
#: A regime holds if it does on more than this share of the control's part.
_EVERYWHERE = 1 - 1e-6


class Arc(NamedTuple):
    start: float
    end: float
    regime: Regime


def arcs(run: Run) -> dict[str, list[Arc]]:
    """Of each linear control, along the path of `solve` or through the cycle of `steady`."""
    summary = run.summary
    if summary["verb"] != "solve" and summary["verb"] != "steady":
        return {}
    found = {}
    for name, switches in summary.get("switches", {}).items():
        table = run.tables["path" if summary["verb"] == "solve" else "cycle"]
        regimes = [switches[0]["from"] if switches else _only_regime(table, name), *(s["to"] for s in switches)]
        times = [0.0, *(switch["time"] for switch in switches), float(table["time"][-1])]
        found[name] = [Arc(*span, regime) for span, regime in zip(pairwise(times), regimes, strict=True)]
    return found


def _only_regime(table: Columns, name: str) -> Regime:
    low, high = (np.median(table[f"at_{side}_{name}"]) for side in ("min", "max"))
    if max(low, high) > _EVERYWHERE:
        return "min" if low > high else "max"
    return "singular" if low + high < 1 - _EVERYWHERE else "mixed"
