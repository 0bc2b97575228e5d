"""A table of observations: by time, and perhaps by place and age."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fe_harvest.case.readers import missing
from fe_harvest.case.readers.calendar import Calendar, Stamps
from fe_harvest.case.readers.point_files import PLACE_HEADERS, crs_beside, place_headers
from fe_harvest.case.readers.series import TIME_HEADERS, stamps_of
from fe_harvest.case.readers.tables import Table, plain_header, read_table
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal


@dataclass
class ObservedRows:
    """The rows that have a value."""

    table: Table
    column: str
    is_kept: Array
    values: Array
    stamps: Stamps

    @property
    def lines(self) -> Array:
        return np.array([row.line for row in self.table.rows])[self.is_kept]

    def numbers(self, header: str) -> Array:
        """Return another column, which must be whole in these rows."""
        numbers = self.table.numbers_with_gaps(header)[self.is_kept]
        for line in self.lines[np.isnan(numbers)]:
            raise InputError(f"{self.table.path}, line {line}: there is a {self.column}, but no {header}")
        return np.asarray(numbers)

    def times(self, calendar: Calendar) -> Array:
        """Return the times since the start."""
        origin = calendar.first_year or 0.0
        times, kind = self.stamps
        if kind != "time" and calendar.unit and not re.fullmatch("(?i)y(ea)?r?s?|a", calendar.unit):
            raise InputError(
                f"{self.table.path} counts in years, and units.time is '{calendar.unit}'. Give it a column `time`"
            )
        return np.asarray(times - origin * (kind != "time" or times.max() >= origin / 2))

    def places(self, crs: str | None) -> tuple[Array | None, str | None]:
        headers, crs = place_headers(self.table, crs or crs_beside(self.table.path))
        columns = [self.numbers(header) for header in headers.values() if header != plain_header(self.column)]
        return (np.column_stack(columns) if columns else None), crs

    def ages(self) -> tuple[Array, Array] | None:
        """Return the ages, and where each class ends: at a column `age_to`, never for 10+, or NaN if it is no class."""
        if not self.table.has("age") or plain_header(self.column) == "age":
            return None
        cells = [
            (line, str(cell).strip())
            for (line, cell), kept in zip(self.table.cells("age"), self.is_kept, strict=True)
            if kept
        ]
        ages = np.array([self.table.number(text.rstrip("+ "), line, "age") for line, text in cells])
        ends = self.table.numbers_with_gaps("age_to")[self.is_kept] if self.table.has("age_to") else np.nan * ages
        return ages, np.where([text.endswith("+") for _, text in cells], np.inf, ends)


def read_rows(path: Path, column: str, sheet: str | None = None, codes: list[float] | None = None) -> ObservedRows:
    table = read_table(path, {*PLACE_HEADERS, *TIME_HEADERS, plain_header(column)}.__contains__, sheet)
    header = next((each for each in TIME_HEADERS if table.has(each) and each != plain_header(column)), None)
    if header is None:
        raise InputError(f"{path} needs a column year, date or time. It has: {', '.join(filter(None, table.headers))}")
    values = table.numbers_with_gaps(column)
    is_kept = ~missing.is_missing(values, missing.codes_for(values) if codes is None else codes)
    if not is_kept.any():
        raise InputError(f"{path} holds only missing values ({missing.listed(values)}) in its column {column}")
    if not is_kept.all():
        journal.note(
            f"Missing values ({missing.listed(values[~is_kept])}) of {column} in {path.name} were skipped: "
            f"{np.sum(~is_kept)} of {len(values)}."
        )
    return ObservedRows(table, column, is_kept, values[is_kept], stamps_of(table, header, is_kept))
