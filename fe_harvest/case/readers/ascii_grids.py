"""Checking an ESRI ASCII grid before GDAL reads it, since GDAL takes any word for 0 and never counts the values."""

import re
from pathlib import Path

from fe_harvest.case.readers.tables import is_gap
from fe_harvest.errors import InputError
from fe_harvest.runtime.text import read_text

_HEAD = re.compile(r"(\s*(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value)[ \t]+\S+)+", re.IGNORECASE)
#: A word with a character that no number has, or with no digit.
_NO_NUMBER = re.compile(r"(?<!\S)(\S*[^\d\s.,eE+-]\S*|[^\d\s]+)(?!\S)")
_HEAD_BYTES = 400


def is_ascii_grid(path: Path) -> bool:
    """Tell an ASCII grid by its head, since it often ends in .txt, and a list of points may end in .asc."""
    if path.suffix.lower() not in (".asc", ".txt", ".grd") or not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(rb"\W*n(cols|rows)\s", file.read(_HEAD_BYTES).replace(b"\0", b""), re.IGNORECASE))


def checked_grid(path: Path) -> str | bytes:
    """Return the file's name if GDAL will read it rightly, or else its text as GDAL needs it."""
    text = read_text(path, "GIS").replace("−", "-")
    head = _HEAD.match(text)
    counts = re.findall(r"n(?:cols|rows)\s+(\d+)", head[0], re.IGNORECASE) if head else []
    if head is None or len(counts) != 2:
        raise InputError(f"{path} needs ncols and nrows in its head")

    def gap(word: re.Match[str]) -> str:
        if not is_gap(word[0]):
            line = text.count("\n", 0, head.end() + word.start()) + 1
            raise InputError(f"{path}, line {line}: '{word[0][:40]}' is not a number")
        return "nan"

    body, gaps = _NO_NUMBER.subn(gap, text[head.end() :])
    found = sum(len(line.split()) for line in body.split("\n"))
    if found != int(counts[0]) * int(counts[1]):
        raise InputError(f"{path} should hold {' × '.join(counts)} values with spaces between them, and holds {found}")
    plain_head, words = re.subn(r"(?i)(nodata_value\s+)[^\d\s]+(?!\S)", r"\1nan", head[0].lstrip())
    raw = path.read_bytes()
    return str(path) if raw.isascii() and raw[:2].isalpha() and not gaps + words else (plain_head + body).encode()
