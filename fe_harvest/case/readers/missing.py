"""Telling the numbers that stand for no value, such as -9999, from measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
#: Runs of nines, and the ends of the ranges of 16-bit and 32-bit integers.
CODES = (-9, *(-n for n in _NINES), *_NINES, -32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1)
#: Fill values such as 1e20, 9.97e36 and -3.4e38 are at least this large.
_FILL = 0.99e20
#: A code with the sign of some measurements must be this many times as large as all of them.
_APART = 5
#: Beside fewer values than this, 99 and 999 are taken at their word.
_FEW = 5


def is_among(values: Array, codes: Sequence[float]) -> Array:
    """Compare in single precision too, since a raster stores -999.9 as -999.90002."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, dtype=np.float32)])


def is_missing(values: Array, codes: Sequence[float]) -> Array:
    return ~(np.abs(values) < _FILL) | is_among(values, codes)


def codes_for(values: Array) -> list[float]:
    """Return the codes that could not be measurements beside these values."""
    rest = values[~is_missing(values, (-1, *CODES))]
    if not len(rest):
        # A field may well be 99 or -1 everywhere.
        return [code for code in CODES if code <= -99 or code >= 9999]
    is_signed = rest.min() < 0
    largest = np.abs(rest).max()
    codes = [code for code in CODES if (code < 0 and not is_signed) or abs(code) > _APART * largest > 0]
    codes = [code for code in codes if len(rest) >= _FEW or not 0 < code < 9999]
    # Among only 0 and 1, a -1 is more likely a direction or a class.
    return codes if is_signed or np.isin(rest, (0, 1)).all() else [-1, *codes]


def note_doubtful_code(name: str, kept: Array) -> None:
    """Mention a negative code that was kept, if it lies below every other value."""
    if is_among(least := kept.min(), (-1, *CODES)) and least < min(0, kept.max()):
        journal.note(
            f"The least value of {name}, {least:g}, was taken as measured. "
            f"If it stands for no value, set fields.{name}.missing = [{least:g}]."
        )


def valid_range(attributes: Mapping[str, Any]) -> tuple[float, float]:
    """Return the least and the greatest stored number that CF's attributes allow."""
    low, high = np.ravel(attributes.get("valid_range", (-np.inf, np.inf)))[[0, -1]]
    return float(np.ravel(attributes.get("valid_min", low))[0]), float(np.ravel(attributes.get("valid_max", high))[0])


def listed(values: Array) -> str:
    """Return the distinct markers among some missing values, for a note."""
    return ", ".join("NA or empty" if np.isnan(value) else f"{value:g}" for value in np.unique(values)[:5])
