"""A plan by years in plain words: its pulses, who fishes where, its limits and its rotation."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.labels import capital, listed, number, percent
from fe_harvest.output.run import Run, of_kind
from fe_harvest.problem.summaries import Rotation, SolveSummary

#: The years of a plan that are described. It has pulses if under this share of them are fished.
_YEARS = 20
_PULSED = 0.7
#: A year is not fished below this share of the highest effort.
_UNFISHED = 1e-3
#: The most fleets that are described. The report shows them all.
_MOST_FLEETS = 6
#: A gain below this share of the value is rounding.
_NO_GAIN = 1e-6


def _spans(years: Array) -> str:
    """Word some years, those that follow each other as one span."""
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1) if len(years) else []
    return listed(f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in runs)


def _is_fished(efforts: Array) -> Array:
    return np.asarray(efforts > _UNFISHED * efforts.max())


def _levels(efforts: Array, first_year: str) -> str:
    first, low, high = (number(float(effort), 3) for effort in (efforts[0], efforts.min(), efforts.max()))
    return f"an effort of {first} {first_year}, and between {low} and {high} over the first {len(efforts)} years"


def efforts_by_year(run: Run) -> Iterator[str]:
    words = run.words
    path = {header: column[:_YEARS] for header, column in run.tables["path"].items()}
    years = path["year"]
    first_year = "in year 0" if words.first_year is None else f"in {years[0]:g}"
    counting = "Counting next year as 0, the" if words.first_year is None else "The"
    if not run.has_fleets:
        efforts = path["effort"]
        fished = np.flatnonzero(_is_fished(efforts))
        subject = "The fleet fishes" if run.is_game else "Fish"
        if len(fished) >= _PULSED * len(efforts):
            yield f"{subject} with {_levels(efforts, first_year)}."
            return
        plan = listed(f"year {years[row]:g} (effort {number(float(efforts[row]), 3)})" for row in fished)
        yield f"{subject} in pulses. {counting} fishing years of the first {len(efforts)} are: {plan}."
        return
    fleets = of_kind(path, "effort")
    for name, efforts in list(fleets.items())[:_MOST_FLEETS]:
        caught = (
            pair.removesuffix(f"_for_{name}") for pair in of_kind(path, "landings") if pair.endswith(f"_for_{name}")
        )
        fleet = f"The fleet {words.name(name)}"
        grounds = f" for {listed(map(words.name, caught))}" * bool(run.case.get("species"))
        if not efforts.any():
            yield f"{fleet} rests in the first {len(efforts)} years."
        elif (is_fished := _is_fished(efforts)).mean() < _PULSED:
            most = number(float(efforts.max()), 3)
            when = f"only in the years {_spans(years[is_fished])} of the first {len(efforts)}"
            yield f"{fleet} fishes{grounds} {when}, with an effort of up to {most}."
        else:
            yield f"{fleet} fishes{grounds} with {_levels(efforts, first_year)}."
    if len(fleets) > _MOST_FLEETS:
        yield f"The report and tables/path.csv show all {len(fleets)} fleets."
    if words.first_year is None:
        yield "Next year counts as 0."


def limits_by_year(run: Run) -> Iterator[str]:
    words = run.words
    path = run.tables["path"]
    for name, price in of_kind(path, "limit_price").items():
        limit = f"The limit on {words.limit(name, run.limits[name])}"
        if not (binds := price > 0).any():
            yield f"{limit} never binds."
            continue
        means = "Its price to every fleet is then" if run.is_game else f"{capital(words.easing(name))} then earns"
        typical = words.money(float(np.median(price[binds])), 3)
        first = path["year"][binds][0]
        when = (
            f"in {binds.sum()} of {len(binds)} years, first in year {first:g}" if not binds.all() else "in every year"
        )
        yield f"{limit} binds {when}. {means} typically {typical}."
    summary = run.summary
    if summary["verb"] == "solve" and "limits" in summary and (choke := summary["limits"].get("choke")):
        yield f"The choke stock is {words.name(choke)}: its limits hold back the fleets' catch of the others."


def worth_of_plan(run: Run, summary: SolveSummary) -> Iterator[str]:
    words = run.words
    error = summary["error_estimate"]
    more = f" Varying the effort in the far future could add up to about {words.money(error, 2)}." if error else ""
    yield f"The best plan found is worth {words.money_within(summary['value'], error)}.{more}"
    if "rotation" in summary:
        yield _rotation(run, summary["value"], summary["rotation"])


def _rotation(run: Run, value: float, rotation: Rotation) -> str:
    def gain(amount: float) -> str:
        if amount <= _NO_GAIN * abs(value):
            return "nothing"
        return run.words.money(amount, 3) + (f" ({percent(amount / (value - amount))})" if value > amount else "")

    return (
        f"Planning the grounds together gains {gain(rotation['gain_over_equal_efforts'])} over the best plan with "
        f"equal efforts on all of them, and {gain(rotation['gain_over_separate_pulses'])} over giving each ground the "
        "pulses that are best for it alone."
    )
