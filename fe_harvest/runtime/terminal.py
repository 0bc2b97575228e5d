"""Printing to a terminal or log of any encoding."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+-", "≥": ">=", "≤": "<=", "→": "->", "°": " deg"}


def printable(text: str) -> str:
    """Spell in ASCII what the standard output's encoding lacks, as km2 for km², or else escape it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "fe-harvest").decode(encoding)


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
