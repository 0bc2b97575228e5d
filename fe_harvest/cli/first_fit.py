"""The verb `init` for a table of year, catch and index: a case that `fit` takes as it is."""

import os
from pathlib import Path

import jinja2
import numpy as np

from fe_harvest.case.readers.calendar import Calendar
from fe_harvest.case.readers.observations import read_rows
from fe_harvest.case.readers.series import TIME_HEADERS
from fe_harvest.case.readers.tables import plain_header, read_table
from fe_harvest.cli.first_case import quoted, rounded
from fe_harvest.errors import InputError

TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
#: Parts of the headers of catches, and of those of indices.
_CATCHES = ("catch", "landing", "landed", "yield", "harvest")
_INDICES = ("index", "cpue", "survey", "abundance", "biomass", "rate", "per")
#: The search starts from a stock that the greatest catch takes this share of.
_FIRST_RATE = 0.1


def _columns(path: Path) -> tuple[str, list[str]]:
    """Return the header of the catches, and those of the indices."""

    table = read_table(path, TIME_HEADERS.__contains__, None)
    headers = [each for each in map(plain_header, table.headers) if each and each not in TIME_HEADERS]
    indices = [each for each in headers if any(part in each for part in _INDICES)]
    catches = [each for each in headers if each not in indices and any(part in each for part in _CATCHES)]
    others = [each for each in headers if each not in catches[:1]]
    indices = indices or (others if len(others) == 1 else [])
    if not catches or not indices:
        raise InputError(
            f"{path} needs the columns year, catch and index. It has: {', '.join(filter(None, table.headers))}"
        )
    return catches[0], indices


def first_fit(path: Path, target: Path) -> str:
    """Return the text of the case file `target`."""
    catch, headers = _columns(path)
    catches = read_rows(path, catch)
    years = catches.times(Calendar(None, None, None))
    if not catches.values.max() > 0:
        raise InputError(f"{path} has no catch above zero, so nothing tells how large the stock is")
    capacity = catches.values.max() / _FIRST_RATE
    indices = []
    for number, header in enumerate(headers, 1):
        suffix = str(number) * (len(headers) > 1)
        catchability = abs(read_rows(path, header).values).max() / capacity
        ends = [rounded(catchability * factor) for factor in (1, 1e-4, 1e3)]
        indices.append({"suffix": suffix, "column": quoted(header), "start": ends[0], "low": ends[1], "high": ends[2]})
    template = Path(__file__).with_name("first_fit.toml.jinja").read_text(encoding="utf-8")
    return jinja2.Template(template, keep_trailing_newline=True, trim_blocks=True).render(
        title=quoted(path.stem),
        file=quoted(Path(os.path.relpath(path.resolve(), target.resolve().parent)).as_posix()),
        catch=quoted(catch),
        first_year=int(np.floor(years.min())),
        until=int(np.floor(years.max())) + 1,
        capacity=[rounded(capacity * factor) for factor in (1, _FIRST_RATE, 100)],
        cost=rounded(capacity / 10),
        indices=indices,
    )
