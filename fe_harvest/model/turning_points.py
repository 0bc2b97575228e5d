"""The times at which a model's formulas jump or bend, and at which a time step should therefore end."""

from dataclasses import dataclass

import numpy as np

from fe_harvest.model.fishery import Model
from fe_harvest.model.forcing import timelines_in
from fe_harvest.numerics.kernel import comparisons_in, evaluate, names_in
from fe_harvest.numerics.parallel import Array


@dataclass(frozen=True)
class TurningSettings:
    """How the turning points are found."""

    #: A jump is looked for between this many samples, and placed by so many `bisections`.
    samples: int = 4096
    bisections: int = 45
    #: Data that are linear between their times give at most so many in a period, and `most_in_a_trend` in a trend.
    most_in_a_period: int = 24
    most_in_a_trend: int = 1200
    #: Times that differ by less than this share of the span are the same.
    same: float = 1e-9


_SETTINGS = TurningSettings()


def turning_points(model: Model, clock: str, span: float) -> Array:
    """Return the times of this clock within `span` at which a comparison changes, or data have an entry."""
    conditions = {c for term in model.terms.values() for c in comparisons_in(term)}
    samples = np.linspace(0, span, _SETTINGS.samples + 1)
    found = [np.zeros(0)]
    for condition in (c for c in conditions if names_in(c) - set(model.parameters) == {clock}):
        holds = evaluate(condition, {**model.parameters, clock: samples})
        changes = np.flatnonzero(holds[1:] != holds[:-1])
        low = samples[changes]
        high = samples[changes + 1]
        for _ in range(_SETTINGS.bisections):
            middle = (low + high) / 2
            same = evaluate(condition, {**model.parameters, clock: middle}) == holds[changes]
            low = np.where(same, middle, low)
            high = np.where(same, high, middle)
        found.append(high)
    for timeline in timelines_in(model.terms.values()) if model.forcings else ():
        if timeline.clock == clock:
            most = _SETTINGS.most_in_a_period if timeline.period else _SETTINGS.most_in_a_trend
            found.append(timeline.times[:: 1 if timeline.is_stepped else (len(timeline.times) - 1) // most + 1])
    return apart(np.concatenate(found), span)


def apart(times: Array, span: float) -> Array:
    """Return the distinct times that lie between 0 and `span`, in order."""
    least = _SETTINGS.same * span
    times = np.sort(times[times > 0])
    return np.asarray(times[(np.diff(times, prepend=0.0) > least) & (times < span - least)])
