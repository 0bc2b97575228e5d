"""Tables as CSV files that a spreadsheet opens safely, and back."""

import csv
import io
from pathlib import Path

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Table
from fe_harvest.runtime.storage import plain, write_text


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    runs = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "'"))
    return f"'{value}" if runs else value


def write_csv(path: Path, table: Table) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # Quoted, since some spreadsheets split a line at semicolons or tabs too.
    special = any(set(header) & set(";\t") for header in table)
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if special else csv.QUOTE_MINIMAL).writerow(
        map(_cell, table)
    )
    writer.writerows(map(_cell, row) for row in zip(*(plain(column) for column in table.values()), strict=True))
    write_text(path, text.getvalue())


def read_csv(path: Path) -> Table:
    try:
        with path.open(encoding="utf-8", newline="") as file:
            columns = list(zip(*csv.reader(file), strict=True))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"cannot read {path}: it is missing or damaged ({error})") from error
    return {header.removeprefix("'"): _column(header, cells) for header, *cells in columns}


def _column(header: str, cells: list[str]) -> Array | list[str]:
    if cells and set(cells) <= {"True", "False"}:
        return np.array(cells) == "True"
    try:
        if header not in ("kind", "name", "control"):
            return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        pass
    return [cell.removeprefix("'") for cell in cells]
