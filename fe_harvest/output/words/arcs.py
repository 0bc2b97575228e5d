"""The arcs of a control that profit is linear in: the times through which it is at one bound, or singular."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fe_harvest.output.run import Run
from fe_harvest.problem.summaries import Regime, Switch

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
    #: The estimated error of its end, if that is a switch.
    error: float | None = None


def arcs(run: Run) -> dict[str, list[Arc]]:
    """Return the arcs of each linear control, along the path of `solve` or through the cycle of `steady`."""
    summary = run.summary
    if summary["verb"] != "solve" and summary["verb"] != "compete":
        return cycle_arcs(run) if summary["verb"] == "steady" else {}
    path = run.tables["path"]
    found = {}
    for name, switches in summary.get("switches", {}).items():
        low, high = (float(np.median(path[f"at_{side}_{name}"])) for side in ("min", "max"))
        found[name] = _between(switches, float(path["time"][-1]), _prevailing(low, high))
    return found


def cycle_arcs(run: Run) -> dict[str, list[Arc]]:
    """Return the arcs through the cycle that a run found or leads to, if there is one."""
    if not (cycle := run.state):
        return {}
    return {
        name: _between(
            switches, cycle["period"], _prevailing(cycle["regimes"][name]["min"], cycle["regimes"][name]["max"])
        )
        for name, switches in cycle.get("switches", {}).items()
    }


def _between(switches: list[Switch], end: float, otherwise: Regime) -> list[Arc]:
    regimes = [switches[0]["from"] if switches else otherwise, *(switch["to"] for switch in switches)]
    times = [0.0, *(switch["time"] for switch in switches), end]
    errors = [*(switch.get("error_estimate") for switch in switches), None]
    return [Arc(*span, regime, error) for span, regime, error in zip(pairwise(times), regimes, errors, strict=True)]


def _prevailing(low: float, high: float) -> Regime:
    """Return the regime of a control which never switches, from its shares at each bound."""
    if max(low, high) > _EVERYWHERE:
        return "min" if low > high else "max"
    return "singular" if low + high < 1 - _EVERYWHERE else "mixed"
