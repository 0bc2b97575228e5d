"""An optimum of a restated model, in the terms of the case."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fe_harvest.errors import LimitNotMet, SolverError
from fe_harvest.model.fishery import Model
from fe_harvest.model.restating.logarithms import logarithm_of
from fe_harvest.model.restating.restated import MIXING
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.kernel import evaluate, names_in
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.problem.outcome import Outcome, Saved, Table
from fe_harvest.problem.summaries import Mixing
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class PulseSettings:
    """When a relaxed optimum counts as mixed, and the practical pulses that it is compared with."""

    #: It mixes if the mean of 4 p (1 − p) is above this, for the share p. Less is left by the switches of p.
    least_weight: float = 0.02
    #: A practical pulse comes once in about this much of the stock's own time.
    period: float = 0.5
    #: Its length is a whole number of so many parts of that period.
    slots: int = 10
    #: So many pulses are simulated at most, and none after `discount_times`. Later ones are taken to lose as much.
    most_pulses: int = 60
    discount_times: float = 3.0


PULSES = PulseSettings()


def optimum_of(model: Model, optimise: Callable[[Model], Outcome]) -> Outcome:
    """Optimise a model that may be restated. If that fails, the case is optimised as it stands, and checked."""
    if model.restatement is None:
        return optimise(model)
    try:
        with journal.under_prefix("restated-"):
            outcome = optimise(model)
    except (SolverError, LimitNotMet) as failure:
        journal.say(f"the restated model was not solved ({failure}), so the case is solved as it stands")
        outcome = optimise(model.stated)
        if outcome.summary.get("errors", {}).get("pulses", 0.0) > abs(outcome.summary["value"]):
            raise SolverError(f"pulses would earn far more than any steady effort, but {failure}") from failure
        return outcome
    own = _names(model) - _names(model.stated)
    outcome.summary = _without(outcome.summary, own)
    outcome.tables = _without(outcome.tables, own)
    for fields in outcome.fields.values():
        values = _without(fields.values, own)
        fields.values = {header: each for header, each in values.items() if not header.startswith(MIXING)}
        fields.outlines = _without(fields.outlines, own)
    for columns in outcome.tables.values():
        _as_means(columns, model)
    return outcome


def _as_means(columns: Table, model: Model) -> None:
    """Turn the weighted columns of each mixture into its share and levels, which are NaN where it does not mix."""
    for name in (control.name for control in model.stated.controls if f"{MIXING[0]}_{control.name}" in columns):
        weight = np.asarray(columns.pop(f"{MIXING[0]}_{name}"))
        for kind in MIXING[1:]:
            columns[f"{kind}_{name}"] /= np.where(weight > PULSES.least_weight, weight, np.nan)


def _names(model: Model) -> set[str]:
    return {*(each.name for each in model.species), *(each.name for each in model.controls), *model.integrals}


def _without(record: Any, names: set[str]) -> Any:
    """Return nested tables without the entries whose keys end in one of these names."""
    if isinstance(record, list):
        return [_without(each, names) for each in record]
    if not isinstance(record, dict):
        return record
    return {key: _without(each, names) for key, each in record.items() if not key.endswith(tuple(names))}


def mixtures(model: Model, means: Mapping[str, float]) -> dict[str, Mixing]:
    """Return the controls that mix two levels, from the means of a run's accounts."""
    found = {}
    for control in model.stated.controls:
        weight, *weighted = (means.get(f"{kind}_{control.name}", 0.0) for kind in MIXING)
        if weight > PULSES.least_weight:
            share, low, high = (float(each / weight) for each in weighted)
            found[control.name] = Mixing(low=low, high=high, share=share)
    return found


def round_period(length: float) -> float:
    """Return the nearest of 1, 2 and 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(length))
    return float(power * min((1, 2, 5, 10), key=lambda factor: abs(np.log(factor * power / length))))


def pulses(shares: Array, slots: int) -> Array:
    """Return 1 or 0 for each slot of each period along the last axis, with one pulse in the middle of a period.

    What rounding to whole slots leaves is carried to the next period, as in Sager's sum-up rounding.
    """
    counts = np.diff(np.round(slots * np.cumsum(shares.clip(0, 1), axis=-1)), prepend=0, axis=-1)[..., None]
    first = (slots - counts) // 2
    is_on = (np.arange(slots) >= first) & (np.arange(slots) < first + counts)
    return np.asarray(is_on.reshape(*shares.shape[:-1], -1), dtype=float)


def in_unknowns_of(model: Model, saved: Saved | None) -> Saved | None:
    """Return an earlier run of the case with the fields that a restated model asks for."""
    if saved is None or model.restatement is None:
        return saved
    controls = {f"effort_{name}": term for name, term in model.restatement.from_stated.items()}
    units = {species.name: species.logarithm_unit for species in model.species}
    pests = {logarithm_of(s.name): s.name for s in model.stated.species if logarithm_of(s.name) in units}

    def at(header: str, points: Array, comm: Comm) -> Array:
        if header in controls:
            term = controls[header]
            values = model.values_near(points, None, axes=2) | dict.fromkeys(["@t", ELAPSED], saved.frames)
            for control in model.stated.controls:
                values[control.name] = saved.at(f"effort_{control.name}", points, comm)
            # A guess may do without what the run has not stored.
            values |= dict.fromkeys(names_in(term) - set(values), 1.0)
            return np.asarray(evaluate(term, values) + 0 * values[model.stated.controls[0].name][:, :1])
        for unknown, name in pests.items():
            if header.endswith(unknown):
                stock = np.maximum(saved.at(f"stock_{name}", points, comm), TINY)
                if header.startswith("stock"):
                    return np.asarray(np.log(stock / (units[unknown] or 1.0)))
                return np.asarray(stock * saved.at(f"shadow_price_{name}", points, comm))
        return saved.at(header, points, comm)

    return replace(saved, at=at)
