"""Records of age models as summaries, tables and named fields."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fe_harvest.families.age.functionals.optimum import Optimum, recorded
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.geometry.spaces.zone_cuts import fields_on
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.problem.outcome import Fields, Summary, Table

_GROUPS = {"species": "stock", "controls": "effort", "shadow_prices": "shadow_price", "totals": "total"}


@dataclass(frozen=True)
class DescriptionSettings:
    """What counts as an effort that is on, and how much of a path is kept."""

    #: An effort is on above this share of its greatest value, which counts as at least `least_effort`.
    on: float = 1e-3
    least_effort: float = 1e-12
    #: At most so many values of one field are kept, unless that leaves fewer than `fewest_frames`.
    most_values: float = 3e7
    fewest_frames: int = 10


_SETTINGS = DescriptionSettings()


def resolution(scheme: Scheme) -> Summary:
    facts = {"age_cells": round(scheme.oldest / scheme.step), "time_step": scheme.step, **scheme.habitat.facts()}
    return facts | ({"finest_age_cell": float(scheme.age_rule(1.0).weights.min())} if scheme.grid.is_graded else {})


def _parts(scheme: Scheme) -> dict[str, str]:
    return {f"{kind}_{c.name}": c.on for c in scheme.model.stated.controls for kind in ("effort", "switching")}


def _by_age(scheme: Scheme, name: str, values: Array) -> Array:
    """Return the mean over the water where a field lives, shaped (step, age)."""
    return scheme.mean_over(_parts(scheme).get(name, "domain"), values)


def state_summary(state: Optimum, discount: float) -> tuple[Summary, Record]:
    scheme = state.functional.scheme
    record = recorded(state.functional, state.controls)
    model = scheme.model.stated

    def spread(name: str) -> dict[str, float]:
        values = record.fields[name]
        there = values[:, scheme.habitat.shares[_parts(scheme).get(name, "domain")] > 0]
        by_age = _by_age(scheme, name, values).mean(axis=0)
        mean = by_age @ scheme.age_rule(1.0).weights / scheme.oldest if len(by_age) > 1 else by_age[0]
        return {"min": smallest(scheme.comm, there), "max": largest(scheme.comm, there), "mean": float(mean)}

    names = {
        "species": scheme.names,
        "shadow_prices": scheme.names,
        "totals": model.totals,
        "controls": [c.name for c in model.controls],
    }
    profit = float(record.columns["profit"].mean())
    summary: Summary = {"profit": profit, "value": profit / discount if discount else None}
    summary |= {group: {n: spread(f"{prefix}_{n}") for n in names[group]} for group, prefix in _GROUPS.items()}
    for name in model.integrals:
        column = record.columns[f"total_{name}"]
        summary["totals"][name] = {"min": float(column.min()), "max": float(column.max()), "mean": float(column.mean())}
    if state.functional.limits:
        prices = {limit.total: record.columns[f"limit_price_{limit.total}"] for limit in model.limits}
        summary["limits"] = {name: {"price": float(price.mean())} for name, price in prices.items()}
    if model.period:
        weights = scheme.step * np.exp(-discount * state.functional.times)
        value = float(weights @ record.columns["profit"] / -np.expm1(-discount * model.period)) if discount else None
        summary |= {"period": model.period, "value": value}
    summary["stocks"] = {name: float(record.columns[f"stock_{name}"].mean()) for name in scheme.names}
    summary["catch"] = {name: float(record.columns[f"catch_{name}"].mean()) for name in scheme.names}
    summary["multipliers"] = {name: spread(f"multiplier_{name}") for name in scheme.capped.values()}
    summary["harvest_ages"] = {
        control.name: _spans(scheme, _by_age(scheme, name, record.fields[name]).mean(axis=0))
        for control in model.controls
        if "age" in control.varies and (name := f"effort_{control.name}")
    }
    return summary | {"residual": state.residual, "complementarity": complementarity(record)}, record


def _spans(scheme: Scheme, effort: Array) -> list[list[float]]:
    """Return the ages from and to which an effort is on. A partly used age counts by its share."""
    weights = scheme.age_rule(1.0).weights
    edges = scheme.grid.span_edges()
    on = np.r_[False, effort > _SETTINGS.on * effort.max(initial=_SETTINGS.least_effort), False]
    spans = []
    for first, last in np.flatnonzero(on[1:] != on[:-1]).reshape(-1, 2):
        part = effort[first:last] * weights[first:last]
        size = min(2, (last - first) // 3)
        start = edges[first]
        stop = edges[last]
        if size and first > 0:
            start = max(start, edges[first + size] - part[:size].sum() / effort[first + size])
        if size and last < len(effort):
            stop = min(stop, edges[last - size] + part[-size:].sum() / effort[last - size - 1])
        spans.append([float(start), float(stop)])
    return spans


def complementarity(record: Record) -> float:
    """Return how far multiplier · stock is from zero, relative to profit. A cell that empties adds to it."""
    scheme = record.scheme
    gap = 0.0
    for name in scheme.capped.values():
        product = abs(record.fields[f"multiplier_{name}"] * record.fields[f"stock_{name}"])
        gap += total(scheme.comm, float((product @ scheme.age_rule(1.0).weights @ scheme.habitat.volumes).mean()))
    return float(gap / max(abs(record.columns["profit"]).mean(), TINY))


def profile(record: Record) -> Table:
    """Return a steady state by age, as means over the water and the period."""
    scheme = record.scheme
    columns = {
        name: _by_age(scheme, name, v).mean(axis=0) for name, v in sorted(record.fields.items()) if v.shape[2] > 1
    }
    return {"age": scheme.age_rule(1.0).ages, **columns}


def kept_steps(path: Trajectory) -> Array | None:
    """Return all steps, unless their fields would be too large to keep."""
    scheme = path.scheme
    values_a_step = scheme.comm.allreduce(scheme.nodes) * scheme.cells
    most = max(_SETTINGS.fewest_frames, int(_SETTINGS.most_values / values_a_step))
    return None if len(path.times) <= most else np.unique(np.linspace(0, len(path.times) - 1, most).astype(int))


def as_fields(scheme: Scheme, frames: ArrayLike, fields: dict[str, Array], axis: str) -> Fields:
    habitat = scheme.habitat
    space = scheme.habitat.space
    values = {name: habitat.halo.fill(fields.pop(name).transpose(1, 2, 0)) for name in sorted(fields)}
    times = np.asarray(frames, dtype=float)
    ages = scheme.age_rule(1.0).ages
    if space is None:
        return Fields(habitat.patch, times, values, axis, ages)
    return fields_on(space, times, values, axis, _parts(scheme), ages)


def history(record: Record, times: Array) -> Table:
    """What a rate could not take is left out where that is only how the optimiser states it."""
    capped = {f"cut_{name}" for name in record.scheme.capped.values()}
    return {"time": times, **{header: column for header, column in record.columns.items() if header not in capped}}
