"""Tables of a field by time, or by time and age."""

from pathlib import Path

import numpy as np

from fe_harvest.case.readers import missing
from fe_harvest.case.readers.calendar import Calendar, Stamps, parsed_date
from fe_harvest.case.readers.point_files import PLACE_HEADERS
from fe_harvest.case.readers.tables import Table, is_gap, plain_header, read_table
from fe_harvest.case.schema import MeasuredField
from fe_harvest.errors import InputError
from fe_harvest.model.forcing import Series, SeriesByAge
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

TIME_HEADERS = ("date", "time", "year")


def read_series(name: str, path: Path, spec: MeasuredField, calendar: Calendar) -> Series | SeriesByAge | None:
    """Return the field of a table with a column of times. It is None for any other table, and for one by place."""
    column = spec.column or name
    table = read_table(path, {*PLACE_HEADERS, *TIME_HEADERS, plain_header(column)}.__contains__, spec.sheet)
    others = {plain_header(header) for header in table.headers} - {plain_header(column)}
    header = next((each for each in TIME_HEADERS if each in others), None)
    if header is None or others & PLACE_HEADERS - {"age"}:
        return None
    values = table.numbers_with_gaps(column)
    ages = _ages(table) if "age" in others else np.zeros(len(values))
    has_value = ~missing.is_missing(values, missing.codes_for(values) if spec.missing is None else spec.missing)
    # A table by age may say in which year each age was measured. It is by time only if an age has several values.
    if "age" in others and len(set(zip(ages[has_value], values[has_value], strict=True))) == len(set(ages[has_value])):
        return None
    if not has_value.any():
        raise InputError(f"{path} holds only missing values ({missing.listed(values)})")
    if not has_value.all():
        journal.note(
            f"Missing values ({missing.listed(values[~has_value])}) in {path.name} were skipped: "
            f"{np.sum(~has_value)} of {len(values)}."
        )
    stamps = stamps_of(table, header, has_value)
    times, rows = np.unique(stamps.times, return_inverse=True)
    distinct_ages, columns = np.unique(ages[has_value], return_inverse=True)
    grid = np.full((len(times), len(distinct_ages)), np.nan)
    grid[rows, columns] = values[has_value]
    if (differs := grid[rows, columns] != values[has_value]).any():
        raise InputError(f"{path} has two different values at the {header} {stamps.times[differs][0]:.6g}")
    for by_time in grid.T:
        is_known = ~np.isnan(by_time)
        by_time[:] = np.interp(times, times[is_known], by_time[is_known])
    timeline, entries = calendar.timeline(name, path, spec, stamps._replace(times=times))
    if "age" in others:
        return SeriesByAge(timeline, distinct_ages, grid[entries])
    return Series(timeline, grid[entries, 0])


def _ages(table: Table) -> Array:
    return np.array([table.number(str(cell).strip().rstrip("+"), line, "age") for line, cell in table.cells("age")])


def stamps_of(table: Table, header: str, is_kept: Array) -> Stamps:
    """Return the time of each row that is kept. Columns `month` and `day` refine a column `year`."""
    cells = [cell for cell, kept in zip(table.cells(header), is_kept, strict=True) if kept]
    for line, _ in (each for each in cells if is_gap(each[1])):
        raise InputError(f"{table.path}, line {line}: there is a value, but no {header}")
    if header == "year" and table.has("month"):
        parts = [table.numbers_with_gaps(each)[is_kept] for each in ("year", "month", "day") if table.has(each)]
        dates = ("-".join(f"{number:g}" for number in row) for row in zip(*parts, strict=True))
        cells = [(line, date) for (line, _), date in zip(cells, dates, strict=True)]
        header = "date"
    years = [parsed_date(cell) for _, cell in cells]
    if header == "date" or None not in years:
        for (line, cell), _ in (each for each in zip(cells, years, strict=True) if each[1] is None):
            raise InputError(f"{table.path}, line {line}: '{cell}' is no date like 2024-03-31, 31.3.2024 or 2024-03")
        return Stamps(np.array(years), "date")
    times = np.array([table.number(cell, line, header) for line, cell in cells])
    return Stamps(times, "year" if header == "year" else "time")
