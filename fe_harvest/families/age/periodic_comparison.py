"""The verb `periodic`: the best constant effort, the test of its properness, and the best cycle."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age import describe
from fe_harvest.families.age.functionals.optimum import recorded
from fe_harvest.families.age.long_run import steady_state
from fe_harvest.families.age.periodic import Properness, best_cycle
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Outcome, table_of
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class PeriodRange:
    """Which periods are tested, and which cycles are reported."""

    #: A cycle that gains less than this share of the profit in play is not reported.
    least_gain: float = 1e-6
    #: A period has at least so many steps, and lasts at most `most_lifetimes`.
    fewest_steps: int = 8
    most_lifetimes: int = 20
    #: The longest tested period is so many times the shortest.
    period_ratio: int = 20
    #: So many periods are tested without a water, and `periods_in_water` with one.
    periods: int = 39
    periods_in_water: int = 10


_SETTINGS = PeriodRange()


class PeriodTest(TypedDict):
    period: float
    second_derivative: float
    control: str
    interior: bool


def periodic(model: Model, comm: Comm, period: float | None = None, max_period: float | None = None) -> Outcome:
    if model.period:
        raise InputError("with a `period` the seasons set the cycle: `steady` gives the best one")
    if model.discount or model.horizon:
        journal.note("Cycles are compared by their long-run mean profit; the discount and the horizon play no part.")
    resolution = Resolution.stationary(model, comm)
    constant, _ = steady_state(resolution, 0.0, splits=False)
    scheme = constant.functional.scheme
    timed = [i for i, control in enumerate(model.controls) if "time" in control.varies]
    if not timed:
        raise InputError("no control varies with time, so there is no cycle to compare")
    longest = None if period else max_period or scheme.oldest
    least = _SETTINGS.fewest_steps * scheme.step
    most = _SETTINGS.most_lifetimes * scheme.oldest
    if not least <= (period or longest or 0) <= most:
        raise InputError(f"the period must be between {least:.3g} (eight age cells) and {most:.3g}")
    periods = (
        np.linspace(
            max(longest / _SETTINGS.period_ratio, least),
            longest,
            _SETTINGS.periods if model.domain is None else _SETTINGS.periods_in_water,
        )
        if longest
        else np.array([period])
    )
    test: list[PeriodTest] = []
    for index in timed:
        properness = Properness(constant, index)
        journal.say(f"testing {len(periods)} periods of {model.controls[index].name}")
        name = model.controls[index].name
        interior = properness.interior
        test += [
            PeriodTest(period=float(p), second_derivative=properness(p), control=name, interior=interior)
            for p in periods
        ]
    coarse, fine = resolution.for_cycles(period or longest or 0, exact=period is not None)
    promising = _promising(test[: len(periods)])
    best, tried = best_cycle(coarse, fine, constant, promising, longest, resolution.tasks_on(coarse))
    outcome = Outcome(
        {"test": test, "mesh": describe.resolution(scheme)},
        {"test": table_of([dict(row) for row in test]), "periods": table_of([dict(row) for row in tried])},
    )
    outcome.summary["constant"], record = describe.state_summary(constant, 0.0)
    outcome.fields["states"] = describe.as_fields(scheme, [0], record.fields, "state")
    cycle = {"found": False, "period": None, "profit": constant.value, "gain": 0.0}
    gain = best.value - best_state(fine, 0.0, constant).value if best else 0.0
    # A gain that the grid made shrinks with the step. A real one stays.
    if best and gain > max(_SETTINGS.least_gain * constant.profit_scale, max(row["gain"] for row in tried) / 2):
        length = len(best.functional.times) * fine.step
        cycle = {"found": True, "period": length, "profit": best.value, "gain": gain, "residual": best.residual}
        record = recorded(best.functional, best.controls)
        outcome.tables["cycle"] = describe.history(record, best.functional.times)
        outcome.fields["cycle"] = describe.as_fields(fine, best.functional.times, record.fields, "time")
        outcome.fields["cycle"].facts["period"] = length
    outcome.summary["cycle"] = cycle
    return outcome


def _promising(test: list[PeriodTest]) -> list[float]:
    """Return the periods of the highest peaks of the test, and the longest."""
    heights = np.array([-np.inf, *(entry["second_derivative"] for entry in test), -np.inf])
    peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    highest: list[int] = peaks[np.argsort(-heights[peaks + 1])[:3]].tolist()
    return [test[i]["period"] for i in dict.fromkeys([*highest, len(test) - 1])]
