"""What a manager asks first: next year beside today and the long run, and the plan year by year."""

import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from fe_harvest.output.labels import capital, listed, rounded, split
from fe_harvest.output.run import Run
from fe_harvest.output.stated_case import Term
from fe_harvest.output.words.listings import Listing
from fe_harvest.output.yearly import Years, by_year, is_summed
from fe_harvest.problem.outcome import Summary, state_row

_ORDER = ("effort", "catch", "yield", "profit", "stock", "ssb", "total")
_STOCKS = ("stock", "ssb")
_DIGITS = 3
#: The most efforts, catches or stocks that a sentence names, and the most years that are listed.
_MOST_NAMED = 4
_MOST_YEARS = 10
#: A level below this share of its column's greatest is an error of the grids, and is written as 0.
_NEGLIGIBLE = 1e-5
#: A cohort's efforts have settled within this share of the greatest stationary one.
_SETTLED = 0.2


class Outlook:
    """The first years of a plan, and the state that it leads to."""

    def __init__(self, run: Run, years: Years) -> None:
        self.run = run
        self.words = words = run.words
        self.names = years.names
        headers = [each for each in years.columns if split(each)[0] != "total" or split(each)[1] in run.limits]
        self.columns = {}
        for header in sorted(headers, key=lambda header: _ORDER.index(split(header)[0])):
            column = years.columns[header]
            size = abs(run.tables["path"][header]).max()
            if size or split(header)[0] != "catch":
                self.columns[header] = np.where(abs(column) > _NEGLIGIBLE * size, column, 0.0)
        summary = cast(Summary, run.summary)
        if summary.get("open_access") and abs(summary["value"]) <= summary["error_estimate"]:
            # Free entry leaves no profit but rounding.
            self.columns["profit"] = np.zeros(len(self.names))
        self.year = words.period if run.seasons else "year"
        self.first = "next year" if self.year == "year" else f"in the first {self.year}"

    @classmethod
    def of(cls, run: Run) -> "Outlook | None":
        years = by_year(run)
        return cls(run, years) if years else None

    @property
    def _long_run(self) -> dict[str, float]:
        run = self.run
        if not (state := run.state):
            return {}
        levels = state_row(cast(Summary, state))
        if run.summary["model"] == "cohort":
            levels = {re.sub("^catch_", "yield_", header): level for header, level in levels.items()}
            levels |= {key: cast(float, state.get(key)) for key in ("effort", "yield", "ssb") if key in state}
            # A plan may pulse for ever, and never come near its stationary optimum.
            efforts = [header for header in self.columns if split(header)[0] == "effort"]
            gap = max(abs(self.columns[header][-_MOST_YEARS:] - levels[header]).max() for header in efforts)
            return levels if gap <= _SETTLED * max(levels[header] for header in efforts) else {}
        if run.summary["model"] == "age":
            levels = {header: level for header, level in levels.items() if split(header)[0] != "stock"}
            levels |= {f"stock_{name}": stock for name, stock in state.get("stocks", {}).items()}
        length = run.seasons or self.words.year or 1.0
        return {header: level * (length if is_summed(run, header) else 1) for header, level in levels.items()}

    def _unit(self, header: str) -> str:
        return self.words.unit_of_sum(header) if is_summed(self.run, header) else self.words.unit(header)

    def _amount(self, header: str, level: float) -> str:
        return f"{rounded(level, _DIGITS)} {self._unit(header)}".rstrip()

    def _label(self, header: str) -> str:
        label = "earnings" if header == "profit" else self.words.label(header)
        return f"{label} ({unit})" if (unit := self._unit(header)) else label

    def _of_kinds(self, *kinds: str) -> list[str]:
        return [header for header in self.columns if split(header)[0] in kinds][:_MOST_NAMED]

    def sentences(self) -> Iterator[str]:
        run = self.run
        words = self.words
        first = {header: self._amount(header, column[0]) for header, column in self.columns.items()}
        verb = "is" if run.summary["model"] == "cohort" else "averages"
        # An effort without a label has only its key, which is no noun by itself.
        efforts = {each: re.sub("^effort ", "the effort of ", words.label(each)) for each in self._of_kinds("effort")}
        phrases = [f"{label} {verb} {first[header]}" for header, label in efforts.items()]
        phrases += [f"the {words.label(header)} is {first[header]}" for header in self._of_kinds("catch", "yield")]
        when = capital(self.first) + f" ({self.names[0]:g})" * bool(self.names[0] == words.first_year)
        yield f"{when}, {listed([*phrases, f'earnings are {first["profit"]}'])}."
        long_run = self._long_run
        for header in (header for header in self._of_kinds(*_STOCKS) if len(self.columns[header]) > 1):
            after = self._amount(header, self.columns[header][1])
            level = "a mean of " * bool(run.seasons) + self._amount(header, long_run.get(header, 0.0))
            far = f", and to {level} in the long run" * (header in long_run)
            yield f"The {words.label(header)} goes from {first[header]} today to {after} a {self.year} later{far}."
        if "profit" in long_run:
            yield f"In the long run a {self.year} earns {self._amount('profit', long_run['profit'])}."

    def _last(self, header: str) -> Term | None:
        """Return the level of the year before the plan, if `[last]` gives it under the name that a rule uses."""
        kind, name = split(header)
        keys = {"effort": name or kind, "total": name, "yield": f"catch_{name}" if name else "catch"}
        return self.run.case.get("last", {}).get(keys.get(kind, header))

    def listings(self) -> list[Listing]:
        def cell(level: object) -> str:
            return rounded(level, _DIGITS) if isinstance(level, int | float) else "–"

        long_run = self._long_run
        rows = []
        for header, column in self.columns.items():
            levels = [*column[:2], None][:2] if split(header)[0] in _STOCKS else [self._last(header), column[0]]
            rows.append([self._label(header), *map(cell, levels), *[cell(long_run.get(header))] * bool(long_run)])
        headers = ["", "today", self.first, *["long run"] * bool(long_run)]
        means = " Efforts are means over the time and over where they act." * (self.run.summary["model"] != "cohort")
        remark = f"Catches and earnings are those of one {self.year}, and are not discounted.{means}"
        ends = "The stocks are those at its end" + ", and in the long run their means" * bool(long_run) + "."
        shown = enumerate(self.names[:_MOST_YEARS])
        years = [[f"{name:g}", *(cell(column[row]) for column in self.columns.values())] for row, name in shown]
        return [
            Listing(capital(self.first), headers, rows, f"{remark} {ends}"),
            Listing(
                f"{capital(self.year)} by {self.year}",
                [self.year, *map(self._label, self.columns)],
                years,
                f"The stocks are those at the start of each {self.year}.",
            ),
        ]
