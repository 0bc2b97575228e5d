"""Values by year and age from tables: years or ages in rows, long form, and FLR's table of a whole stock."""

import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from fe_harvest.case.readers.tables import Table, find_table, is_gap, plain_header
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")
#: The slots of an FLStock, and their roles here.
FLR_SLOTS = {
    "harvest": "fishing_mortality",
    "m": "mortality",
    "stock.wt": "weight",
    "mat": "maturity",
    "catch.wt": "catch_weight",
    "landings.wt": "landings_weight",
    "catch.n": "catch_numbers",
    "landings.n": "landings_numbers",
    "discards.n": "discard_numbers",
    "stock.n": "stock_numbers",
    "harvest.spwn": "fishing_before_spawning",
    "m.spwn": "mortality_before_spawning",
}
#: Labels from this up are years, and no label reaches the second.
_FIRST_YEAR = 1000
LABEL_LIMIT = 5000
#: 3, age 3, 3.0 or 10+; R turns the last into X10.
_LABEL = re.compile(r"[^\d]*?(\d{1,4})(\.0*|\s*\+|\s*plus)?(\s*[(\[][^\d]*[)\]])?", re.IGNORECASE)
#: A year or an age in a spreadsheet's format for numbers: 2.017E+03, or 2,017.
_FORMATTED = re.compile(r"\d(\.\d+)?[eE]\+?\d{1,2}|(1[,.\s]9|2[,.\s]0)\d\d")
_PLUS_GROUP = re.compile(r"(\+|x\.|plus)[ _.]?(gp|group)|plus", re.IGNORECASE)
#: A column such as Fbar(2-4), or a row that sums up the others.
_SUMMARY = re.compile(r"bar|mean|av(g|erage)|total|\d\s*(-|–|_|to|:)\s*\d|^f\D*\d+\.[1-9]", re.IGNORECASE)
_YEAR_HEADERS = ("year", "years", "yr")
_AGE_HEADERS = ("age", "ages")
_SLOT_HEADERS = ("slot", "qname")
_VALUE_HEADERS = ("data", "value")
_FLR_DIMENSIONS = ("unit", "season", "area", "iter")


@dataclass(frozen=True)
class YearsByAges:
    #: The file, or the slot of a file, for messages.
    source: str
    years: Array
    ages: Array
    #: A row for each year; NaN where the file has no value.
    values: Array

    def over(self, first: int, last: int) -> Array:
        if first < self.years[0] or last > self.years[-1]:
            raise InputError(
                f"assessment.years is {first} to {last}, but {self.source} covers {self.years[0]} to {self.years[-1]}"
            )
        return self.values[(first <= self.years) & (self.years <= last)]


def read_year_table(path: Path, role: str) -> YearsByAges:
    table = find_table(path, _header_score, None, row_names=True)
    if _header(table, _SLOT_HEADERS) is not None:
        slots = _slots(table)
        if role not in slots:
            raise InputError(f"{path} has no slot for {role}")
        return slots[role]
    is_long = _header(table, _YEAR_HEADERS) and _header(table, _AGE_HEADERS)
    return _long(table, path.name, role) if is_long else _wide(table)


def read_flr_stock(path: Path) -> dict[str, YearsByAges]:
    """Return each role's values, from what R's `as.data.frame` makes of an FLStock."""
    table = find_table(path, _header_score, None, row_names=True)
    if not all(_header(table, names) for names in (_SLOT_HEADERS, _YEAR_HEADERS, _AGE_HEADERS)):
        raise InputError(f"{path} is not FLR's table of a stock, which has the columns slot, age, year and data")
    return _slots(table)


def _label(text: str) -> int | None:
    if _FORMATTED.fullmatch(text):
        number = float(text) if "e" in text.lower() else float(re.sub(r"\D", "", text))
        return int(number) if number.is_integer() and number < LABEL_LIMIT else None
    match = None if _SUMMARY.search(text) else _LABEL.fullmatch(text.strip())
    return int(match[1]) if match and int(match[1]) < LABEL_LIMIT else None


def _header_score(cells: list[str]) -> int:
    """Headers name the year and the age, or count through the years or the ages."""
    names = {plain_header(cell) for cell in cells}
    named = sum(bool(names & set(words)) for words in (_YEAR_HEADERS, _AGE_HEADERS))
    labels = [label for label in map(_label, cells) if label is not None]
    if named == 2:
        return LABEL_LIMIT
    steps = sum(abs(after - before) == 1 for before, after in pairwise(labels))
    return 2 * named + steps if steps or (named and labels) else 0


def _header(table: Table, names: tuple[str, ...]) -> str | None:
    return next((header for header in table.headers if plain_header(header) in names), None)


def _labels(path: Path, texts: list[str]) -> list[int | None]:
    """Return the year or age that each text names, or None for a summary or a remark."""
    labels = [_label(text) for text in texts]
    for i, text in enumerate(texts):
        if _PLUS_GROUP.fullmatch(text) and any(labels):
            labels[i] = 1 + max(label or 0 for label in labels)
        elif labels[i] is None and re.search(r"\d", text) and not _SUMMARY.search(text):
            raise InputError(f"{path}: '{text}' is not a whole age or year")
    return labels


def _wide(table: Table) -> YearsByAges:
    path = table.path
    named = _header(table, _YEAR_HEADERS + _AGE_HEADERS)
    side = table.headers.index(named) if named else 0
    across = _labels(path, [header if i != side else "" for i, header in enumerate(table.headers)])
    names = [str(row.cells[side]).strip() if side < len(row.cells) else "" for row in table.rows]
    down = _labels(path, names)
    for row, name, label in zip(table.rows, names, down, strict=True):
        if label is None and not _SUMMARY.search(name):
            raise InputError(f"{path}, line {row.line}: '{name}' is not a year or an age")
    for i, header in enumerate(table.headers):
        if i and is_gap(header) and any(not is_gap(cell) for row in table.rows for cell in row.cells[i : i + 1]):
            raise InputError(f"{path}: column {i + 1} has values, but no age or year as its header")
    others = [h for i, h in enumerate(table.headers) if across[i] is None and i != side]
    if unused := [text for text in others + [n for n, at in zip(names, down, strict=True) if at is None] if text]:
        journal.note(f"Columns and rows of {path.name} that are not used: {', '.join(unused)}.")
    kept = replace(table, rows=[row for row, label in zip(table.rows, down, strict=True) if label is not None])
    columns = [kept.numbers_with_gaps(h) for h, label in zip(table.headers, across, strict=True) if label is not None]
    if not columns or not kept.rows:
        raise InputError(f"{path} needs a column for each age and a row for each year, or the other way round")
    ages, years = np.meshgrid(*([label for label in labels if label is not None] for labels in (across, down)))
    if ages.min() >= _FIRST_YEAR or plain_header(named) in _AGE_HEADERS:
        ages, years = years, ages
    return _gridded(path.name, years.ravel(), ages.ravel(), np.column_stack(columns).ravel())


def _long(table: Table, source: str, role: str) -> YearsByAges:
    year, age = (_header(table, names) or "" for names in (_YEAR_HEADERS, _AGE_HEADERS))
    for name in filter(table.has, _FLR_DIMENSIONS):
        if (
            len(levels := sorted({unicodedata.normalize("NFKC", plain_header(cell)) for _, cell in table.cells(name)}))
            > 1
        ):
            raise InputError(
                f"{source} has several values of '{name}' ({', '.join(levels[:4])}): choose or combine them first"
            )
    others = [h for h in table.headers if h and h not in (year, age) and plain_header(h) not in _FLR_DIMENSIONS]
    own_names = (role, *(slot for slot in FLR_SLOTS if FLR_SLOTS[slot] == role), *["f"] * (role == "fishing_mortality"))
    column = _header(table, own_names) or _header(table, _VALUE_HEADERS) or (others[0] if len(others) == 1 else None)
    if column is None:
        raise InputError(f"{source}: head the column of values 'data'; the columns are {', '.join(table.headers)}")
    axes = []
    for name in (year, age):
        texts = [str(cell).strip() for _, cell in table.cells(name)]
        labels = [_label(text) for text in texts]
        if None in labels:
            row = labels.index(None)
            raise InputError(f"{source}, line {table.rows[row].line}: '{texts[row]}' is not a whole {name}")
        axes.append(np.array(labels))
    return _gridded(source, axes[0], axes[1], table.numbers_with_gaps(column))


def _slots(table: Table) -> dict[str, YearsByAges]:
    names = [re.sub("[_ ]", ".", plain_header(cell)) for _, cell in table.cells(_header(table, _SLOT_HEADERS) or "")]
    if unused := sorted(set(names) - set(FLR_SLOTS)):
        journal.note(f"Slots of {table.path.name} that are not used: {', '.join(unused[:12])}.")
    found = {}
    for slot in (slot for slot in FLR_SLOTS if slot in names):
        rows = replace(table, rows=[row for row, name in zip(table.rows, names, strict=True) if name == slot])
        if slot == "harvest" and table.has("units") and any(plain_header(c) == "hr" for _, c in rows.cells("units")):
            raise InputError(f"{table.path}: harvest is a harvest rate (units hr), and must be a fishing mortality")
        found[FLR_SLOTS[slot]] = _long(rows, f"{slot} in {table.path.name}", FLR_SLOTS[slot])
    return found


def _gridded(source: str, years: Array, ages: Array, values: Array) -> YearsByAges:
    """Make a table from one value for each pair of year and age. Pairs that are not listed have no value."""
    pairs, counts = np.unique(np.column_stack([years, ages]), axis=0, return_counts=True)
    if counts.max() > 1:
        year, age = pairs[counts.argmax()]
        raise InputError(f"{source} has {counts.max()} values for age {age} in {year}, and needs one")
    all_years = np.arange(years.min(), years.max() + 1)
    all_ages = np.arange(ages.min(), ages.max() + 1)
    grid = np.full((len(all_years), len(all_ages)), np.nan)
    grid[years - years.min(), ages - ages.min()] = values
    return YearsByAges(source, all_years, all_ages, grid)
