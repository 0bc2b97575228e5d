"""A finished run as the answer and the report read it."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.labels import Wording, split
from fe_harvest.output.stated_case import StatedCase, StatedLimit, Term
from fe_harvest.problem.outcome import Fields, Outcome
from fe_harvest.problem.summaries import RuleSummary, RunSummary, StateSummary
from fe_harvest.runtime.storage import plain

type Columns = dict[str, Array]


@dataclass(frozen=True)
class Run:
    summary: RunSummary
    tables: dict[str, Columns]
    fields: dict[str, Fields]
    case: StatedCase

    @classmethod
    def of(cls, outcome: Outcome, case: StatedCase) -> "Run":
        tables = {
            name: {header: np.asarray(column) for header, column in table.items()}
            for name, table in outcome.tables.items()
        }
        return cls(cast(RunSummary, plain(outcome.summary)), tables, outcome.fields, case)

    @property
    def words(self) -> Wording:
        mesh = self.summary.get("mesh", {})
        return Wording(
            self.case,
            self.summary["model"],
            "shoreline" in mesh or "projection" in mesh,
            mesh.get("dimension", 0),
            self.summary.get("first_year") if "path" in self.tables else None,
        )

    @property
    def has_fleets(self) -> bool:
        """Whether it is a cohort model that names its stocks or fleets."""
        return self.summary["model"] == "cohort" and bool(self.case.get("species") or self.case.get("controls"))

    @property
    def is_game(self) -> bool:
        """Whether its efforts are those of competing fleets."""
        return self.summary["verb"] == "compete" or "game" in self.summary

    @property
    def ruled(self) -> RuleSummary | None:
        """The summary, if the run followed a rule or met chance. Its verb may then be `simulate` too."""
        return cast(RuleSummary, self.summary) if "futures" in self.tables else None

    @property
    def state(self) -> StateSummary | None:
        """The steady state or cycle that the run found, leads to, or ends its branch with."""
        summary = self.summary
        if summary["verb"] == "steady":
            return summary
        if summary["verb"] == "solve" or summary["verb"] == "compete":
            return summary["target"]
        return summary["end"] if summary["verb"] == "branch" else None

    @property
    def period(self) -> float | None:
        """The period of the seasons or of the optimal cycle, if the run or the case gives it as a number."""
        if self.state and "period" in self.state:
            return self.state["period"]
        stated = self.case.get("period")
        stated = self.parameters.get(stated) if isinstance(stated, str) else stated
        return None if isinstance(stated, str) else stated

    @property
    def seasons(self) -> float | None:
        """The `period` if the case has seasons. An optimal cycle's own period is no year."""
        return self.period if "period" in self.case else None

    @property
    def period_name(self) -> str:
        return self.words.period if "period" in self.case else "period"

    @property
    def parameters(self) -> dict[str, Term]:
        """The parameters, with those that the run chose at their best values."""
        chosen = {key.removeprefix("parameters."): at for key, at in self.optimised.items()}
        if self.summary["verb"] == "fit":
            chosen = {name: each["value"] for name, each in self.summary["estimates"].items()}
        if self.summary["verb"] == "tune":
            chosen = self.summary["tuned"]
        return self.case.get("parameters", {}) | chosen

    @property
    def optimised(self) -> dict[str, float]:
        """The best values of the parameters that `--optimise` chose."""
        best = self.summary.get("optimised")
        return best.get("parameters", {best["parameter"]: best["at"]}) if best else {}

    @property
    def limits(self) -> dict[str, StatedLimit]:
        """The limits on totals. A bound that is a parameter is given as its value, at the end of a branch."""
        stated = {name: limit for name, limit in self.case.get("limits", {}).items() if isinstance(limit, dict)}
        limits = {name: limit.copy() for name, limit in stated.items()}
        if isinstance(floor := self.case.get("limits", {}).get("min_ssb"), float | int | str):
            limits["ssb"] = StatedLimit(min=floor) | limits.get("ssb", {})
        known = self.parameters
        if self.summary["verb"] == "branch":
            known = known | {self.summary["parameter"]: self.summary["end"]["at"]}
        for name, limit in limits.items():
            for side in ("min", "max"):
                if bound := cast(Term | None, limit.get(side)):
                    limit[side] = known.get(f"limits.{name}.{side}", known.get(str(bound), bound))
        return limits

    def tied_in(self, control: str) -> set[str]:
        """Return the axes of a spatial model along which the case holds a control to one level."""
        varies = self.case["controls"][control].get("varies")
        if varies is None or self.summary["model"] != "spatial":
            return set()
        return {"time", *["space"] * ("domain" in self.case)} - set(varies)

    def is_one_level(self, control: str) -> bool:
        """Return whether the table's mean of a control is the control itself."""
        part = self.case["controls"][control].get("on")
        is_end = self.summary.get("mesh", {}).get("dimension") == 1 and part in ("left", "right")
        is_uniform = "domain" not in self.case or is_end or "space" in self.tied_in(control)
        return self.summary["model"] == "spatial" and is_uniform


def of_kind(table: Columns, kind: str) -> Columns:
    """Return the columns of one kind, by the user's names."""
    return {split(header)[1]: column for header, column in table.items() if split(header)[0] == kind}
