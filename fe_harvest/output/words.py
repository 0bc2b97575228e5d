"""Numbers and names as a report words them."""

from typing import Any

KINDS = {
    "shadow_price": "shadow price",
    "stock": "stock",
    "effort": "effort",
    "catch": "catch",
    "total": "total",
    "switching": "switching function",
    "multiplier": "multiplier of n ≥ 0",
    "cut": "cut from the rate",
}


def split(header: str) -> tuple[str, str]:
    """A column or field such as stock_cod, as its kind and the user's name."""
    kind = next((kind for kind in KINDS if header.startswith(f"{kind}_")), header)
    return kind, header[len(kind) + 1 :]


def label(header: str) -> str:
    kind, name = split(header)
    return f"{KINDS[kind]}{' of' * (kind not in ('effort', 'total'))} {name}" if name else header.replace("_", " ")


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(value: Any, digits: int = 4) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def listed(items: Any) -> str:
    *others, last = list(items) or ["none"]
    return f"{', '.join(others)} and {last}" if others else last
