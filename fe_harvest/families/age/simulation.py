"""What a given policy earns and leaves."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age import describe
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.saved import saved_controls, saved_stock
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import Expr
from fe_harvest.numerics.parallel import Comm, anywhere
from fe_harvest.problem.outcome import Outcome, Saved, Summary
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class SimulationLength:
    """How long an endless simulation lasts."""

    #: It lasts so many discount times, but at most `discounted_lifetimes`.
    discounting: int = 12
    discounted_lifetimes: int = 40
    #: Without a discount it lasts so many lifetimes.
    mean_lifetimes: int = 30


_SETTINGS = SimulationLength()
#: A policy that passes a bound by less than this share of the control's unit does so by rounding.
_BOUND_ROUNDING = 1e-9


def simulate(
    model: Model, comm: Comm, formulas: Mapping[str, Expr], policy: Saved | None = None, start: Saved | None = None
) -> Outcome:
    rate = model.discount
    oldest = model.number(model.oldest_age)
    if model.horizon:
        horizon = model.horizon
    elif rate:
        horizon = min(_SETTINGS.discounting / rate, _SETTINGS.discounted_lifetimes * oldest)
    else:
        horizon = _SETTINGS.mean_lifetimes * oldest
    scheme = Resolution.evolving(model, comm, horizon, optimising=False).finest()
    path = Trajectory(scheme, horizon, start=saved_stock(start)(scheme) if start else None)
    layout = path.layout
    model.check(scheme.comm, layout.known, "the policy")
    given = layout.given(formulas)
    arrays = saved_controls(policy, path) if policy else layout.start()
    for i, block in enumerate(layout.blocks):
        if block.control.name in given:
            asked = given[block.control.name]
            if asked.shape[2] > 1 and "age" not in block.control.varies:
                raise InputError(
                    f"the policy for {block.control.name} depends on age, but the control does not vary with age"
                )
            arrays[i] = np.clip(asked, block.lower, block.upper)
            if anywhere(scheme.comm, abs(arrays[i] - asked) > _BOUND_ROUNDING * block.unit):
                journal.note("The policy went beyond a control's bounds and was held within them.")
    record = Record(scheme, len(path.times), describe.kept_steps(path))
    with path.naming_failures():
        value = path.value(arrays, record, keep=False)
    record.note_long_steps()
    if model.horizon is None:
        # A smooth window gives the mean of a cycle without knowing its period.
        late = np.sin(np.pi * np.maximum(2 * path.times / horizon - 1, 0)) ** 4
        mean = float(late @ path.profits / late.sum())
        value = value + np.exp(-rate * horizon) * mean / rate if rate else mean
    summary: Summary = {
        "value": value,
        "horizon": horizon,
        "time_steps": len(path.times),
        "mesh": describe.resolution(scheme),
    }
    summary["cut"] = {}
    for name in (name for name in scheme.names if f"cut_{name}" in record.columns):
        cut, caught = (float(record.columns[f"{kind}_{name}"].mean() * horizon) for kind in ("cut", "catch"))
        summary["cut"][name] = {"amount": cut, "share": cut / (cut + caught) if cut else 0.0}
    times = path.times[np.s_[:] if record.kept is None else record.kept]
    return Outcome(
        summary,
        {"path": describe.history(record, path.times)},
        {"path": describe.as_fields(scheme, times, record.fields, "time")},
    )
