"""Printing to a terminal or log of any encoding."""

import codecs
import io
import os
import sys
import unicodedata
from typing import TextIO

_SPELLINGS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+-", "≥": ">=", "≤": "<=", "→": "->", "°": " deg"}


def printable(text: str) -> str:
    """Spell in ASCII what the standard output's encoding lacks, as km2 for km², or else escape it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "fe-harvest").decode(encoding)


def print_message(text: str, stream: TextIO | None = None) -> None:
    """Print a line, by default on standard error. If its reader has gone, as `head` does, the run goes on unheard."""
    stream = stream or sys.stderr
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        # What is left in the buffer would fail again at the exit.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def print_anything() -> None:
    """Let the standard streams take every character, whatever the locale."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fe-harvest")


def _spelt(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    plain = _SPELLINGS.get(letter) or unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return plain or ascii(letter)[1:-1], error.start + 1


codecs.register_error("fe-harvest", _spelt)
