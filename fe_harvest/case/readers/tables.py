"""Tables of numbers from CSV and xlsx files, as spreadsheets and people save them."""

import csv
import io
import math
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fe_harvest.errors import InputError, suggestion
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_file
from fe_harvest.runtime.text import read_text

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(\{0}[0-9]{{3}})+(\{1}[0-9]*)?"
_BLANKS = re.compile("[\u200b\ufeff]")
_SPACED = re.compile(r"(?<=[0-9])[ \xa0\u202f\u2009'’](?=[0-9]{3}(?![0-9]))")
#: A spreadsheet's errors, such as #N/A and #DIV/0!, start like a comment and are none.
_COMMENT = re.compile(r"\s*#(?!(N/A|NV|[A-ZÀ-Ý¡¿/0]+[!?])\s*$)")
#: What R, spreadsheets and people write where there is no value.
_GAP = re.compile(r"|[-–—.?*]+|n\.?[/.]?[ad]\.?|[+-]?nan|null|none|no ?data|missing|#n/a|#nv", re.IGNORECASE)
_DELIMITERS = ",;\t| "
#: The headers are sought among this many rows.
_TITLE_ROWS = 50
#: This many cells settle the decimal mark.
_PROOFS = 1000

#: Text, or in a spreadsheet also a number, a date or a truth value.
type Cell = object


class MissingColumn(InputError):
    """A table has no column of the name that was asked for."""


class Row(NamedTuple):
    line: int
    cells: list[Cell]


def is_gap(cell: Cell) -> bool:
    return bool(_GAP.fullmatch(_compact(cell)))


def plain_header(header: Cell) -> str:
    """Return a header without letter case, a unit in brackets, or the difference between spaces and dashes."""
    text = _BLANKS.sub("", str(header)).strip().casefold()
    return re.sub(r"[\s_-]+", "_", re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", text) or text)


@dataclass
class Table:
    path: Path
    headers: list[str]
    rows: list[Row]
    decimal: str | None

    def has(self, name: str) -> bool:
        return plain_header(name) in map(plain_header, self.headers)

    def cells(self, name: str) -> list[tuple[int, Cell]]:
        matches = [i for i, header in enumerate(self.headers) if plain_header(header) == plain_header(name)]
        exact = [i for i in matches if self.headers[i] == name]
        if not matches:
            raise MissingColumn(f"{self.path} has no column '{name}'. {suggestion(name, filter(None, self.headers))}")
        if len(matches) > 1 and len(exact) != 1:
            raise InputError(f"{self.path} has {len(matches)} columns called '{name}': rename all but one")
        column = (exact or matches)[0]
        return [(line, cells[column] if column < len(cells) else "") for line, cells in self.rows]

    def numbers(self, name: str) -> Array:
        return np.array([self.number(cell, line, name) for line, cell in self.cells(name)])

    def numbers_with_gaps(self, name: str) -> Array:
        """NaN stands for a cell that is empty, or says NA or the like."""
        return np.array([np.nan if is_gap(cell) else self.number(cell, line, name) for line, cell in self.cells(name)])

    def number(self, cell: Cell, line: int, column: str) -> float:
        if self.decimal == "." and isinstance(cell, str) and _NUMBER.fullmatch(cell) and math.isfinite(float(cell)):
            return float(cell)
        where = f"{self.path}, line {line}, column '{column}'"
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        text = _compact(cell)
        if not text:
            raise InputError(f"{where}: the cell is empty")
        if self.decimal is None and re.search("[.,]", text) and _NUMBER.fullmatch(text.replace(",", ".")):
            raise InputError(
                f"{where}: '{cell}' could have decimals or thousands, and nothing in the file tells "
                "which. Save it without thousands separators, with commas between the columns"
            )
        decimal = self.decimal or "."
        group = "," if decimal == "." else "."
        if re.fullmatch(_GROUPED.format(group, decimal), text):
            text = text.replace(group, "")
        if group in text or not _NUMBER.fullmatch(text.replace(decimal, ".")):
            mark = "points" if decimal == "." else "commas"
            raise InputError(f"{where}: '{cell}' is not a number (this file has decimal {mark})")
        value = float(text.replace(decimal, "."))
        if not np.isfinite(value):
            raise InputError(f"{where}: '{cell}' is too large")
        return value


def _compact(cell: Cell) -> str:
    if isinstance(cell, str) and _NUMBER.fullmatch(cell):
        return cell
    return _SPACED.sub("", _BLANKS.sub("", str(cell)).strip().replace("−", "-"))


def read_table(path: Path, is_header: Callable[[str], bool], sheet: str | None = None) -> Table:
    """Return the table under the row in which `is_header` accepts most cells; titles may precede it."""
    return find_table(path, lambda cells: sum(is_header(plain_header(cell)) for cell in cells), sheet)


def find_table(path: Path, score: Callable[[list[str]], int], sheet: str | None, row_names: bool = False) -> Table:
    """Return the table under the first row with the highest score.

    With `row_names`, the first column may lack a header.
    """
    if path.suffix.lower() == ".xls":
        raise InputError(f"{path} is in Excel's old format: save it as xlsx or CSV")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        text = ""
        readings = _sheets(path, sheet)
    else:
        text = read_text(path, "table")
        readings = {delimiter: _delimited(text, delimiter, _TITLE_ROWS) for delimiter in _DELIMITERS}
    scores = {
        (reading, index): score([str(cell).strip() for cell in cells])
        for reading, rows in readings.items()
        for index, (_, cells) in enumerate(rows[:_TITLE_ROWS])
    }
    if not any(scores.values()):
        first = next((cells for rows in readings.values() for _, cells in rows[:1]), [])
        raise InputError(f"{path} has no row with the expected headers. It starts with: {str(first)[:200]}")
    reading, index = max(scores, key=scores.__getitem__)
    rivals = {name for (name, _), score in scores.items() if score == scores[reading, index]}
    is_text = bool(text)
    if len(rivals) > 1 and not is_text:
        raise InputError(f"{path} has the table on several sheets: choose with `sheet` among {sorted(rivals)}")
    whole = _delimited(text, reading) if is_text else readings[reading]
    if not whole:
        raise InputError(f"{path} cannot be read as a table: a quotation mark is left open")
    (_, header), *rows = whole[index:]
    headers = [str(cell).strip() for cell in header]
    rows = [row for row in rows if [str(cell).strip() for cell in row.cells] != headers]
    if len(rows) > 1 and _is_units(rows[0].cells, rows[1].cells):
        journal.note(f"Line {rows.pop(0).line} of {path.name} holds no numbers, and was taken for the units.")
    if row_names and is_text and all(len(row.cells) == len(headers) + 1 and row.cells[-1] for row in rows):
        headers.insert(0, "")
    for line, cells in rows if is_text else ():
        if any(str(cell).strip() for cell in cells[len(headers) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(headers)} headers. "
                "With decimal commas, the columns must be separated by semicolons"
            )
    if not rows:
        raise InputError(f"{path} has headers but no rows")
    return Table(path, headers, rows, _decimal_mark(rows, default="." if reading == "," else None))


def _is_units(cells: list[Cell], below: list[Cell]) -> bool:
    """Return whether a row has words where the next has numbers, and no number or date but the unit 1."""

    def is_datum(cell: Cell) -> bool:
        return not isinstance(cell, str) or bool(re.fullmatch(r"[-+]?[\d.,][-+\d.,:/eETZ ]*", _compact(cell)))

    pairs = zip(cells, below, strict=False)
    has_units = any(is_datum(under) and not (is_datum(cell) or is_gap(cell)) for cell, under in pairs)
    return has_units and not is_datum(cells[0]) and all(_compact(cell) == "1" for cell in cells if is_datum(cell))


def headerless_table(path: Path, headers: list[str]) -> Table:
    """Read a text file whose every row has a cell for each of these headers."""
    text = read_text(path, "table")
    for delimiter in "; \t|,":
        spaced = re.sub(r"[ \t]+", " ", text).replace(" \n", "\n").strip() if delimiter == " " else text
        rows = _delimited(spaced, delimiter)
        if rows and all(len(row.cells) == len(headers) and "," not in str(row.cells[0])[-1:] for row in rows):
            return Table(path, headers, rows, _decimal_mark(rows, default="." if delimiter in ", " else None))
    raise InputError(f"{path} has no headers, so each line must hold {len(headers)} numbers: {', '.join(headers)}")


def _filled(rows: Iterable[Row], most: int | None = None) -> list[Row]:
    kept = (row for row in rows if any(map(_compact, row.cells)) and not _COMMENT.match(str(row.cells[0])))
    return list(islice(kept, most))


def _delimited(text: str, delimiter: str, most: int | None = None) -> list[Row]:
    if delimiter not in text[:20_000] and delimiter != ",":
        return []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return _filled((Row(reader.line_num, list(cells)) for cells in reader), most)
    except csv.Error:
        return []


def _sheets(path: Path, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    require_file(path, "table")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(path, data_only=True)
    except Exception as error:
        raise InputError(f"{path} is not a readable xlsx file: {error}") from error
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"{path} has no sheet '{sheet}'. {suggestion(sheet, book.sheetnames)}")
    return {
        page.title: _filled([Row(n, ["" if c is None else c for c in row]) for n, row in enumerate(page.values, 1)])
        for page in book.worksheets
        if sheet in (None, page.title)
    }


def _decimal_mark(rows: list[Row], default: str | None) -> str | None:
    """Return the mark that some cell proves to be decimal, as 0,25 does and 1,250 does not."""
    votes = {".": 0, ",": 0}
    for text in (_compact(cell) for _, cells in rows for cell in cells if isinstance(cell, str)):
        if max(votes.values()) >= _PROOFS:
            break
        mark = max(votes, key=text.rfind)
        other = "," if mark == "." else "."
        if mark in text and _NUMBER.fullmatch(text.replace(other, "").replace(mark, ".")):
            votes[mark] += not re.fullmatch(_GROUPED.format(mark, other), text)
    return max(votes, key=votes.__getitem__) if any(votes.values()) else default
