"""What a given policy earns and leaves."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age import describe
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.functionals.trajectory import Policy, Trajectory, WindowStep
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.saved import saved_controls, saved_stock
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import Expr
from fe_harvest.numerics.parallel import Array, Comm, anywhere
from fe_harvest.problem.discretisation import LIMIT_GRACE
from fe_harvest.problem.outcome import Outcome, Saved, Summary
from fe_harvest.runtime import iterations, journal
from fe_harvest.runtime.iteration_log import Iterate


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
    settling = model.settling_time if model.trend else 0.0
    if model.horizon:
        horizon = model.horizon
    elif rate:
        horizon = min(_SETTINGS.discounting / rate, _SETTINGS.discounted_lifetimes * oldest + 2 * settling)
    else:
        if model.trend:
            model.require_long_run()
        horizon = _SETTINGS.mean_lifetimes * oldest + 2 * settling
    if model.period and not model.horizon:
        horizon = model.period * np.ceil(horizon / model.period)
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
        value = _value(path, arrays, record)
    if path.limits:
        record.columns |= path.limits.columns(record.columns)
        for key in (key for key, slack in path.limits.tightest().items() if slack < -LIMIT_GRACE):
            journal.note(f"This policy breaks {key}. Only `solve` and `steady` keep to the limits.")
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


def _value(path: Trajectory, arrays: list[Array], record: Record) -> float:
    """Fill the record, and return the value. A resumed run goes on from the window that it had come to."""
    journal.WORK["forward_sweeps"] += 1
    profits = np.zeros((len(path.times), 1 + len(path.scheme.model.limits)))

    def at(window: int, step: WindowStep) -> Iterate:
        stored = {f"start {i}": each for i, each in enumerate(step.start)}
        stored |= {f"unknowns {i}": each for i, each in enumerate(step.unknowns)}
        stored |= {f"field {name}": each for name, each in record.fields.items()}
        stored |= {f"column {name}": each for name, each in record.columns.items()}
        return Iterate(window, stored | {"profits": profits})

    with iterations.logged(path.comm, "a simulation with ages", lambda: [*arrays, *path.start]) as iteration:
        first = 0
        if earlier := iteration.take_earlier():
            first = earlier.steps
            profits = earlier.arrays["profits"]
            record.fields = _of_kind(earlier, "field")
            record.columns = _of_kind(earlier, "column")
            start, unknowns = (list(_of_kind(earlier, kind).values()) for kind in ("start", "unknowns"))
            path.kept[first] = WindowStep(start, unknowns, profits[:0])
        for window, step in enumerate(path.march(Policy(arrays), first, {}), first):
            assert step.evaluation is not None
            iteration.offer(partial(at, window, step))
            record.add(path.firsts[window], path.windows[window], step.evaluation)
            profits[path.firsts[window] : path.firsts[window + 1]] = step.profits
            journal.WORK["simulated_steps"] += len(step.profits)
    return path.objective(profits, step)


def _of_kind(iterate: Iterate, kind: str) -> dict[str, Array]:
    return {name.removeprefix(f"{kind} "): each for name, each in iterate.arrays.items() if name.startswith(f"{kind} ")}
