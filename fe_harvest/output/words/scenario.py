"""A run as one of several that are compared: its value, and the levels that it holds in the long run."""

from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array
from fe_harvest.output.grids import over_age
from fe_harvest.output.labels import split
from fe_harvest.output.run import Columns, Run
from fe_harvest.problem.outcome import Summary, state_row

#: What the levels of a scenario are taken from.
type Basis = Literal[
    "steady state",
    "mean of the cycle",
    "mean of the plan",
    "mean of the last period",
    "last time",
    "mean of the futures",
]

#: The kinds of column that are compared, in their order.
KINDS = ("profit", "catch", "yield", "stock", "ssb", "effort", "total", "limit_price", "risk")


@dataclass(frozen=True)
class Scenario:
    name: str
    run: Run

    def __post_init__(self) -> None:
        if (verb := self.run.summary["verb"]) in ("mesh", "skiba", "fit", "sweep"):
            raise InputError(f"{self.name} is a run of `{verb}`, which has no one policy to compare")

    @property
    def over_time(self) -> Columns:
        """The table of the path or the cycle, with a cohort's years as its times. It may be empty."""
        table = self.run.tables.get("path") or self.run.tables.get("cycle") or self.run.tables.get("futures", {})
        if "time" in table:
            return table
        return {"time" if header == "year" else header: column for header, column in table.items()}

    @property
    def basis(self) -> Basis:
        run = self.run
        verb = self.run.summary["verb"]
        if run.ruled:
            return "mean of the futures"
        # A cohort's plan may pulse for ever, and never come near its stationary optimum.
        if verb in ("solve", "simulate", "compete") and ("horizon" in run.case or run.summary["model"] == "cohort"):
            return "mean of the plan"
        if run.state:
            return "mean of the cycle" if "period" in run.state else "steady state"
        if verb == "periodic":
            return "mean of the cycle" if self.over_time else "steady state"
        return "mean of the last period" if run.period else "last time"

    @property
    def value(self) -> float | None:
        """The value, discounted or over a horizon. A long-run mean is no value, and shows as the profit."""
        summary = self.run.summary
        if ruled := self.run.ruled:
            return None if ruled["is_mean"] else ruled["value"]
        if summary["verb"] == "solve" or summary["verb"] == "simulate" or summary["verb"] == "compete":
            return None if summary.get("is_mean") else summary["value"]
        if summary["verb"] == "periodic":
            return summary["cycle"].get("value")
        return self.run.state.get("value") if self.run.state else None

    @property
    def error(self) -> float | None:
        """The error of the value, or of the profit if there is none."""
        summary = self.run.summary
        if ruled := self.run.ruled:
            return ruled["standard_error"]
        if summary["verb"] == "solve" or summary["verb"] == "compete":
            return summary["error_estimate"]
        if summary["verb"] != "steady" or (error := summary.get("profit_error_estimate")) is None:
            return None
        return error * abs(self.value / summary["profit"]) if self.value and summary["profit"] else error

    @property
    def levels(self) -> dict[str, float]:
        """The levels, by header."""
        summary = self.run.summary
        state = self.run.state
        if summary["verb"] == "periodic" and not self.over_time:
            state = summary["constant"]
        if state and self.basis != "mean of the plan":
            found = state_row(cast(Summary, state))
            found |= {key: cast(float, state.get(key)) for key in ("effort", "yield", "ssb") if key in state}
        else:
            weights = self._weights(self.over_time["time"])
            found = {header: float(weights @ column) for header, column in self.over_time.items()}
        if summary["verb"] == "periodic":
            found["profit"] = summary["cycle"]["profit"]
        if (summary["verb"] == "solve" or summary["verb"] == "simulate") and summary.get("is_mean"):
            found["profit"] = summary["value"]
        if self.run.ruled and self.run.ruled["is_mean"]:
            found["profit"] = self.run.ruled["value"]
        return {header: level for header, level in found.items() if split(header)[0] in KINDS}

    @property
    def series(self) -> str | None:
        """The series of the fields that the levels belong to."""
        names = ["path"] if self.basis == "mean of the plan" else ["target", "states", "branch-0", "cycle", "path"]
        names = ["cycle", *names] if self.run.summary["verb"] == "periodic" else names
        return next((name for name in names if name in self.run.fields), None)

    def field(self, name: str) -> Array:
        """Return the level of a field of `series`, at this rank's nodes as they are `shown`."""
        assert self.series is not None
        fields = self.run.fields[self.series]
        fields = replace(fields, values={name: fields.values[name]}).shown()
        values = over_age(fields, name)
        if fields.axis in ("state", "point"):
            return values[:, 0 if fields.axis == "state" else -1]
        return values @ self._weights(fields.frames)

    def _weights(self, times: Array) -> Array:
        """Return the weights of the times in the basis: those of the trapezoidal rule, unless all steps are equal."""
        if self.basis in ("steady state", "last time"):
            return np.asarray(times == times[-1], dtype=float)
        if self.basis == "mean of the futures":
            counts = np.arange(len(times)) >= (0 if "horizon" in self.run.case else len(times) // 2)
            return np.asarray(counts / counts.sum())
        if self.run.summary["model"] != "spatial":
            return np.full(len(times), 1 / len(times))
        first = times[-1] - (self.run.period or 0) if self.basis == "mean of the last period" else times[0]
        steps = np.diff(np.maximum(times, first))
        return np.asarray((np.append(steps, 0) + np.append(0, steps)) / (2 * steps.sum()))
