"""Several runs side by side, in words and in one table. The first is the one that the others are held against."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from fe_harvest.output.labels import listed, number, percent, split
from fe_harvest.output.words.listings import Listing
from fe_harvest.output.words.scenario import KINDS, Scenario

#: Keys of a case that change only the wording.
_WORDING = ("format", "title", "label", "unit")
#: Values that differ in these keys measure different things.
_YARDSTICKS = ("discount", "discount_factor", "horizon")
#: The most letters of a formula or a file's name in a cell.
_LONGEST = 40


class Row(NamedTuple):
    label: str
    #: One for each scenario; None where it has no such thing.
    cells: list[float | str | None]


def rows(scenarios: list[Scenario]) -> list[Row]:
    """Return what differs between the cases, then the values, then the levels."""
    words = scenarios[0].run.words
    levels = [each.levels for each in scenarios]
    first = scenarios[0]
    values = [each.value for each in scenarios]
    changes = [
        None if first.value is None or each.value is None or _unlike(first, each) else each.value - first.value
        for each in scenarios[1:]
    ]
    found = [
        *_differences(scenarios),
        Row(words.axis("value"), [*values]),
        Row("change in value", [None, *changes]),
        Row("estimated error", [each.error for each in scenarios]),
        Row("variability of the catch", [each.run.ruled and each.run.ruled["catch_variability"] for each in scenarios]),
        Row("the rows below are of the", [each.basis for each in scenarios]),
    ]
    headers = dict.fromkeys(header for each in levels for header in each)
    for header in sorted(headers, key=lambda header: KINDS.index(split(header)[0])):
        owner = next(scenario for scenario, each in zip(scenarios, levels, strict=True) if header in each)
        found.append(Row(owner.run.words.axis(header), [each.get(header) for each in levels]))
    reserves = [each.run.state.get("reserves", {}) if each.run.state else {} for each in scenarios]
    for name in dict.fromkeys(name for each in reserves for name in each):
        shares = [each[name]["share"] if name in each else None for each in reserves]
        found.append(Row(words.label(f"at_min_{name}"), [*shares]))
    return [row for row in found if any(cell is not None for cell in row.cells)]


def _flat(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, float | str]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, "" if key == "parameters" and not prefix else f"{prefix}{key}.")
        elif key not in _WORDING or not prefix.startswith(("species.", "controls.", "totals.")):
            yield f"{prefix}{key}", value if isinstance(value, int | float) else str(value)


def _differences(scenarios: list[Scenario]) -> Iterator[Row]:
    cases = []
    for run in (each.run for each in scenarios):
        stated = {key: value for key, value in run.case.items() if key not in _WORDING}
        cases.append({"verb": run.summary["verb"], **dict(_flat(stated | {"parameters": run.parameters}))})
        if run.summary["verb"] == "branch":
            cases[-1][run.summary["parameter"].removeprefix("parameters.")] = run.summary["end"]["at"]
    for key in dict.fromkeys(key for case in cases for key in case):
        if len({case.get(key) for case in cases}) > 1:
            yield Row(key, [case.get(key) for case in cases])


def listing(scenarios: list[Scenario]) -> Listing:
    def shown(cell: float | str | None) -> str:
        text = "–" if cell is None else number(cell, 6)
        return text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"

    cells = [[row.label, *map(shown, row.cells)] for row in rows(scenarios)]
    return Listing("Side by side", ["", *(each.name for each in scenarios)], cells)


def as_text(table: Listing) -> str:
    lines = [list(table.headers), *table.rows]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join("  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in lines)


def _yardsticks(scenario: Scenario, of_value: bool) -> dict[str, object]:
    """Return what two values, or two profits, must share for their difference to mean something."""
    run = scenario.run
    found: dict[str, object] = {"units of money": run.case.get("units", {}).get("money")}
    for key in _YARDSTICKS if of_value else ():
        term = run.case.get(key)
        found[key.replace("_", " ") + "s"] = run.parameters.get(term, term) if isinstance(term, str) else term
    # A steady state's value is that of a stock which is there already.
    return found | {"starting points": of_value and run.summary["verb"] in ("steady", "branch")}


def _unlike(first: Scenario, other: Scenario) -> list[str]:
    of_value = first.value is not None and other.value is not None
    ours = _yardsticks(first, of_value)
    theirs = _yardsticks(other, of_value)
    return [name for name in ours if ours[name] != theirs[name]]


def verdicts(scenarios: list[Scenario]) -> Iterator[str]:
    first = scenarios[0]
    words = scenarios[0].run.words
    for other in scenarios[1:]:
        if unlike := _unlike(first, other):
            yield f"The runs '{other.name}' and '{first.name}' are not measured alike: their {listed(unlike)} differ."
            continue
        if first.value is not None and other.value is not None:
            base = first.value
            own = other.value
            verb = "is worth"
            rate = ""
        else:
            base = first.levels["profit"]
            own = other.levels["profit"]
            verb = "earns"
            rate = f" {words.per_time}"
        share = f" ({percent(abs(own / base - 1))})" if base else ""
        change = f"{words.money(abs(own - base), 3)}{share} {'less' if own < base else 'more'}{rate} than"
        yield f"The run '{other.name}' {verb} {change if own != base else 'the same as'} the run '{first.name}'."
        # Each error belongs to the value, if there is one.
        are_alike = (first.value is None) == (other.value is None)
        if are_alike and 0 < abs(own - base) <= (first.error or 0) + (other.error or 0):
            yield "That difference is within their estimated errors."
    if all(each.value is not None and each.run.summary["verb"] == "steady" for each in scenarios):
        yield "Each value is that of a stock which has settled. Compare runs of `solve` to count the way there too."
