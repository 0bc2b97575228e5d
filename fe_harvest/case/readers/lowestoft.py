"""The Lowestoft (VPA suite) format: files of values by year and age, and the index that lists them."""

import re
from pathlib import Path

import numpy as np

from fe_harvest.case.readers.tables import is_gap
from fe_harvest.case.readers.year_tables import FLR_SLOTS, LABEL_LIMIT, YearsByAges
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.runtime.text import read_text

#: Each role, and the name that its file usually has.
USUAL_NAMES = {
    "fishing_mortality": "f_at_age.csv",
    "mortality": "nm.dat",
    "weight": "sw.dat",
    "maturity": "mo.dat",
    "catch_weight": "cw.dat",
    "landings_weight": "lw.dat",
    "landed_fraction": "lf.dat",
    "catch_numbers": "cn.dat",
    "fishing_before_spawning": "pf.dat",
    "mortality_before_spawning": "pm.dat",
}
#: The second number of line 2, as FLR reads it.
_TYPE_CODES = {
    "2": "landings_numbers",
    "3": "landings_weight",
    "4": "weight",
    "5": "mortality",
    "6": "maturity",
    "7": "fishing_before_spawning",
    "8": "mortality_before_spawning",
    "22": "discard_numbers",
    "25": "catch_numbers",
    "26": "catch_weight",
    "27": "fishing_mortality",
    "28": "stock_numbers",
}
#: FLR ends the title with the slot, as in "… - catch.wt (units : kg )".
_SLOT_IN_TITLE = re.compile(r"- ([a-z.]+) \(units")
#: Files that often stand in an index, and that no role needs.
_UNUSED_NAMES = ("dw.dat", "survey.dat")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")


def read_lowestoft(path: Path) -> YearsByAges:
    """Read a title, a type code, the first and last year, the first and last age, a layout code and the values."""
    lines = _lines(path)[1:]
    head = [_leading_numbers(words) for _, words in lines[:4]]
    spans = [numbers[:2] for numbers in head[1:3]]
    if len(lines) < 5 or not head[3] or not all(len(s) == 2 and 0 <= s[0] <= s[1] < LABEL_LIMIT for s in spans):
        raise InputError(
            f"{path} is not in the Lowestoft format: lines 3 and 4 must give the first and last year, and age"
        )
    years, ages = (np.arange(int(first), int(last) + 1) for first, last in spans)
    shapes = {1.0: (len(years), len(ages)), 2.0: (1, len(ages)), 3.0: (1, 1), 5.0: (len(years), 1)}
    if head[3][0] not in shapes:
        raise InputError(f"{path}: the layout code on line 5 is {head[3][0]:g}, not 1, 2, 3 or 5")
    values = _declared(path, _rows(path, lines[4:]), shapes[head[3][0]], years)
    return YearsByAges(path.name, years, ages, np.broadcast_to(values, (len(years), len(ages))))


def _lines(path: Path) -> list[tuple[int, list[str]]]:
    """Return the number and the words of the title, and of each further line that has any."""
    title, *rest = read_text(path, "table").split("\n")
    # A blank first line is the title, unless a line of words follows it.
    first = next((line for line in (title, *rest) if line.strip(" \t,;")), "")
    has_title = bool(title.strip(" \t,;")) or not re.fullmatch(r"[\d\s,;]*", first)
    lines: list[tuple[int, list[str]]] = [] if has_title else [(1, [])]
    for number, line in enumerate((title, *rest), 1):
        line = (re.split(r"#(?!N/A)", line)[0] if lines else line).replace('"', "").strip().rstrip(",; \t")
        if lines and re.search(r"\d,\d", line) and re.search(r"\d[\s;]+\d", line):
            raise InputError(f"{path}, line {number}: a comma inside a number; this format takes decimal points")
        if line:
            lines.append((number, _SEPARATOR.split(line)))
    return lines


def _number(word: str) -> float | None:
    try:
        return np.nan if is_gap(word) else float(word.replace("−", "-"))
    except ValueError:
        return None


def _leading_numbers(words: list[str]) -> list[float]:
    numbers = [*map(_number, words), None]
    return [number for number in numbers[: numbers.index(None)] if number is not None]


def _rows(path: Path, lines: list[tuple[int, list[str]]]) -> list[list[float]]:
    """Return the numbers on each line. Remarks may follow the last."""
    rows = [_leading_numbers(words) for _, words in lines]
    while rows and not rows[-1]:
        rows.pop()
    for (number, words), row in zip(lines, rows, strict=False):
        if len(row) < len(words):
            raise InputError(f"{path}, line {number}: '{words[len(row)][:40]}' is not a number")
    return rows


def _declared(path: Path, rows: list[list[float]], shape: tuple[int, int], years: Array) -> Array:
    """Return the values that the head declares. A year may be wrapped over lines; more years or ages may follow."""
    count, width = shape
    values = np.array([value for row in rows for value in row])
    widths = {len(row) for row in rows}
    ends = set(np.cumsum([len(row) for row in rows]).tolist())
    years_end_lines = all(width * year in ends for year in range(1, count + 1))
    if min(shape) > 1 and count != width and (len(rows), widths) == (width, {count}):
        raise InputError(f"{path} has a line for each age, and this format takes a line for each year")
    if values.size == count * width and (years_end_lines or len({len(row) for row in rows[:-1]}) <= 1):
        return values.reshape(shape)
    if years_end_lines:
        journal.note(
            f"{path.name} holds more rows than its head declares. The first {count} were read, from {years[0]} on."
        )
        return values[: count * width].reshape(shape)
    if len(rows) >= count and len(widths) == 1 and min(widths) > width:
        block = np.array(rows[:count])
        has_years = np.array_equal(block[:, 0], years[:count])
        journal.note(
            f"{path.name} holds more columns than its head declares. The first {width} "
            f"{'after the year ' * has_years}were read, in the first {count} rows."
        )
        return block[:, int(has_years) :][:, :width]
    uneven = next((f"; its row {i} has {len(row)}" for i, row in enumerate(rows, 1) if len(row) != width), "")
    raise InputError(f"{path} should hold {count} × {width} values, and holds {values.size}{uneven}")


def beside(folder: Path, name: str) -> Path:
    """Return a file named on Windows, where letter case does not count, and perhaps in a folder that is no more."""
    path = folder / name.replace("\\", "/").replace("\0", "")
    for place in (path.parent, folder):
        if not path.exists() and place.is_dir():
            path = next((p for p in place.iterdir() if p.name.casefold() == path.name.casefold()), path)
    return path


def listed_files(index: Path) -> list[Path]:
    """An index has a title, a number, and a file on each line; a line of stars holds a place."""
    lines = [line.strip(" \t\"',;") for line in read_text(index, "table").split("\n")]
    start = next((i for i, line in enumerate(lines) if line.isdecimal()), None)
    names = [] if start is None else [line for line in lines[start + 1 :] if line.strip("*") and line[0] != "#"]
    if not names or all(re.fullmatch(r"[-\d\s.,]+", name) for name in names):
        raise InputError(f"{index} is not a Lowestoft index file: a title, a number, then a file's name on each line")
    return [beside(index.parent, name[:255]) for name in names]


def read_index(index: Path, named: dict[str, Path]) -> dict[str, Path]:
    """Return the file of each role, with those that the case has `named` in place of the index's."""
    found: dict[str, Path] = {}
    for path in (path for path in listed_files(index) if path not in named.values()):
        if not path.is_file():
            journal.note(f"{index.name} lists {path.name}, which does not exist.")
        elif (role := _role(path)) and role not in named and found.setdefault(role, path) != path:
            raise InputError(
                f"{index}: {found[role].name} and {path.name} both claim to hold {role}. "
                "Mend the type code on line 2, or name each file's role under assessment.files"
            )
    journal.note(f"Read from {index.name}: {', '.join(f'{path.name} as {role}' for role, path in found.items())}.")
    return found | named


def _role(path: Path) -> str | None:
    """Return a file's role. Type codes are often wrong, so a slot in the title or a usual name goes first."""
    by_name = {name: role for role, name in USUAL_NAMES.items()} | dict.fromkeys(_UNUSED_NAMES)
    if path.name.casefold() in by_name:
        return by_name[path.name.casefold()]
    lines = [words for _, words in _lines(path)[:2]]
    if slot := _SLOT_IN_TITLE.search(" ".join(lines[0] if lines else [])):
        return FLR_SLOTS.get(slot[1])
    return _TYPE_CODES.get(lines[1][1]) if len(lines) == 2 and len(lines[1]) > 1 else None
