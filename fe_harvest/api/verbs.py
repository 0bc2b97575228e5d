"""The verbs. Each takes a case, a case file or an example's name, and the keywords of `RunOptions`."""

import importlib
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from fe_harvest.api.result import Result, open_run
from fe_harvest.api.running import CaseLike, RunOptions, as_case, run
from fe_harvest.api.varying import as_parameter, best_parameter, require_effect
from fe_harvest.case.case import Case
from fe_harvest.errors import InputError
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Comm
from fe_harvest.outcome import Outcome, Saved

type Run = Result | str | Path
type Range = tuple[str, float, float]


def _family(case: Case) -> Any:
    """Imported late: cohorts must start without DOLFINx."""
    return importlib.import_module(f"fe_harvest.{case._checked.model}.verbs")


def _builder(case: Case) -> Any:
    if case._checked.model == "cohort":
        return importlib.import_module("fe_harvest.case.cohorts").StockBuilder(case)
    return importlib.import_module("fe_harvest.case.continuous").ModelBuilder(case)


def _subject(case: Case, comm: Comm) -> tuple[Any, ...]:
    """The first arguments of a family's verbs."""
    builder = _builder(case)
    return (builder.stock,) if case._checked.model == "cohort" else (builder.model, comm)


def _given(case: Case, what: str, families: str, **arguments: Any) -> dict[str, Any]:
    """The arguments that were given, which only some families take."""
    given = {name: value for name, value in arguments.items() if value is not None and value is not False}
    if (given or not arguments) and case._checked.model not in families.split():
        option = f" with '{next(iter(given))}'" if given else ""
        raise InputError(
            f"`{what}`{option} is for {' and '.join(families.split())} models, and "
            f"this is of model '{case._checked.model}'"
        )
    return given


def _require(name: str, value: float | None, positive: bool = False) -> None:
    if value is not None and not (math.isfinite(value) and (value > 0 or not positive)):
        raise InputError(f"{name} must be a {'positive' if positive else 'finite'} number, and is {value}")


def _opened(source: Run, case: Case, comm: Comm) -> Result:
    result = source if isinstance(source, Result) else open_run(source, comm=comm)
    if result.summary["model"] != case._checked.model:
        raise InputError(
            f"the saved run is of model '{result.summary['model']}', and this case of '{case._checked.model}'"
        )
    return result


def _saved(case: Case, comm: Comm, state: int | None, **sources: Run | None) -> dict[str, Saved]:
    """`state` picks a frame of the run that gives the start, or else of the other one."""
    given = {name: source for name, source in sources.items() if source is not None}
    if state is not None and not given:
        raise InputError("`state` picks one state of a saved run, and no run is given")
    picked = "start" if "start" in given else next(iter(given), None)
    return {
        name: _opened(source, case, comm)._saved(state if name == picked else None) for name, source in given.items()
    }


def _stocks(case: Case, name: str) -> Callable[[float], Any]:
    return lambda value: _builder(case.set({name: float(value)})).stock


def solve(
    case: CaseLike,
    *,
    tolerance: float | None = None,
    search: bool = False,
    start: Run | None = None,
    state: int | None = None,
    seed: Run | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """The optimal policy from the initial stock, or from a saved run's `start`."""
    case = as_case(case)
    _require("tolerance", tolerance, positive=True)
    _given(case, "solve", "spatial age", start=start, seed=seed)
    extra = _given(case, "solve", "spatial age", tolerance=tolerance) | _given(case, "solve", "spatial", search=search)

    def work(comm: Comm) -> Outcome:
        return _family(case).solve(*_subject(case, comm), **extra, **_saved(case, comm, state, start=start, seed=seed))

    return run("solve", case, extra | {"start": start, "state": state, "seed": seed}, work, options)


def _optimised(case: Case, comm: Comm, optimise: Range | None, verb: Callable[[Case], Outcome]) -> Outcome:
    """`verb` at the parameter value that gives the steady state of most profit."""
    if optimise is None:
        return verb(case)
    key, low, high = optimise
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise InputError(f"the range of '{key}' must run from a smaller number to a larger one")
    varied, name, _ = as_parameter(case, key)
    quick = {"curves": False} if case._checked.model != "cohort" else {}

    def profit_at(value: float) -> float:
        with journal.recording(journal.Journal()):
            return float(_family(case).steady(*_subject(varied.set({name: value}), comm), **quick).summary["profit"])

    best, table = best_parameter(profit_at, low, high)
    outcome = verb(varied.set({name: best}))
    outcome.summary["optimised"], outcome.tables["optimised"] = {"parameter": key, "at": best}, table
    if best in (low, high):
        journal.note(f"The best {key} is at an end of its range.")
    return outcome


def steady(
    case: CaseLike,
    *,
    search: bool = False,
    optimise: Range | None = None,
    seed: Run | None = None,
    state: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """The best optimal steady state found. `search` looks for the others too."""
    case = as_case(case)
    _given(case, "steady", "spatial", seed=seed)
    extra = _given(case, "steady", "spatial", search=search)

    def work(comm: Comm) -> Outcome:
        saved = _saved(case, comm, state, seed=seed)
        return _optimised(case, comm, optimise, lambda at: _family(at).steady(*_subject(at, comm), **extra, **saved))

    return run("steady", case, extra | {"optimise": optimise, "seed": seed, "state": state}, work, options)


def branch(
    case: CaseLike,
    parameter: str,
    to: float,
    *,
    switch: bool = False,
    seed: Run | None = None,
    state: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """The steady states as `parameter` moves from its value in the case towards `to`."""
    case = as_case(case)
    _require("to", to)
    _given(case, "branch", "spatial", seed=seed)
    extra = _given(case, "branch", "spatial", switch=switch)
    varied, name, begin = as_parameter(case, parameter)
    if to == begin:
        raise InputError(f"{parameter} is {begin:g} already: the branch needs another end")

    def work(comm: Comm) -> Outcome:
        # The end must be a valid case too.
        _builder(varied.set({name: float(to)}))
        if case._checked.model == "cohort":
            require_effect(_builder(varied).scope.terms, name, parameter)
            outcome = _family(case).branch(_stocks(varied, name), begin, to)
        else:
            model, _ = _subject(varied, comm)
            require_effect(model.terms, name, parameter)
            outcome = _family(case).branch(
                model, comm, name, float(to), **extra, **_saved(case, comm, state, seed=seed)
            )
        outcome.summary |= {"parameter": parameter, "to": to}
        return outcome

    return run("branch", case, extra | {"parameter": parameter, "to": to, "seed": seed, "state": state}, work, options)


def periodic(
    case: CaseLike,
    *,
    period: float | None = None,
    max_period: float | None = None,
    parameter: str | None = None,
    to: float | None = None,
    optimise: Range | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Constant against periodic fishing. With `parameter` and `to`, where pulses overtake."""
    case = as_case(case)
    _given(case, "periodic", "age cohort")
    _given(case, "periodic", "cohort", parameter=parameter, to=to)
    for name, value in (("period", period), ("max_period", max_period)):
        _require(name, value, positive=True)
    _require("to", to)
    if (parameter is None) != (to is None) or (period and max_period):
        raise InputError("give `parameter` and `to` together, and at most one of `period` and `max_period`")

    def compare(at: Case, comm: Comm) -> Outcome:
        if parameter is None:
            return _family(at).periodic(*_subject(at, comm), period, max_period)
        varied, name, begin = as_parameter(at, parameter)
        outcome = _family(at).periodic(*_subject(at, comm), period, max_period, (_stocks(varied, name), begin, to))
        outcome.summary["parameter"] = parameter
        return outcome

    arguments = {"period": period, "max_period": max_period, "parameter": parameter, "to": to, "optimise": optimise}
    return run(
        "periodic",
        case,
        arguments,
        lambda comm: _optimised(case, comm, optimise, lambda at: compare(at, comm)),
        options,
    )


def simulate(
    case: CaseLike,
    controls: Mapping[str, Any] | None = None,
    *,
    policy: Run | None = None,
    start: Run | None = None,
    state: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """The stock and its value under `controls`, or under a saved run's `policy`."""
    case, controls = as_case(case), dict(controls or {})
    _given(case, "simulate", "spatial age", start=start, state=state)
    if not controls and policy is None:
        raise InputError("`simulate` needs a policy: give --control NAME=FORMULA, or --policy RUN")

    def work(comm: Comm) -> Outcome:
        builder, checked = _builder(case), case._checked
        if checked.model == "cohort":
            efforts = builder.policy(controls) if controls or policy is None else _replayed(_opened(policy, case, comm))
            outcome = _family(case).simulate(builder.stock, efforts)
            outcome.summary["is_mean"] = builder.stock.discount_factor == 1 and not builder.stock.horizon
            return outcome
        formulas = builder.policy(controls)
        for name in (name for name in checked.controls if name not in formulas and policy is None):
            journal.note(f"No policy was given for {name}, so it is as near to 0 as its bounds allow.")
            formulas |= builder.policy({name: 0})
        outcome = _family(case).simulate(
            builder.model, comm, formulas, **_saved(case, comm, state, start=start, policy=policy)
        )
        outcome.summary["is_mean"] = not builder.model.discount and not builder.model.horizon
        return outcome

    return run(
        "simulate", case, {"controls": controls, "policy": policy, "start": start, "state": state}, work, options
    )


def _replayed(result: Result) -> Callable[[Any], Any]:
    """A cohort run's efforts by year: a cycle repeats, and a plan keeps its last effort."""
    if "cycle" in result.tables:
        return lambda years: np.resize(result.tables["cycle"]["effort"], len(years))
    efforts = (
        result.tables["path"]["effort"]
        if "path" in result.tables
        else [result.summary.get("end", result.summary)["effort"]]
    )
    return lambda years: np.interp(years, np.arange(len(efforts)), efforts)


def skiba(case: CaseLike, parameter: str, to: float, **options: Unpack[RunOptions]) -> Result:
    """Where two targets tie, as a `parameter` of the initial stock moves from its value towards `to`."""
    case = as_case(case)
    _given(case, "skiba", "spatial")
    _require("to", to)
    varied, name, begin = as_parameter(case, parameter)

    def work(comm: Comm) -> Outcome:
        outcome = _family(case).skiba(*_subject(varied, comm), name, *sorted((begin, float(to))))
        outcome.summary["parameter"] = parameter
        return outcome

    return run("skiba", case, {"parameter": parameter, "to": to}, work, options)


def mesh(case: CaseLike, **options: Unpack[RunOptions]) -> Result:
    """The mesh that the other verbs would end on, and its measures."""
    case = as_case(case)
    _given(case, "mesh", "spatial age")

    def work(comm: Comm) -> Outcome:
        from fe_harvest.geometry.survey import survey

        return survey(_family(case).meshes(*_subject(case, comm)).spaces()[-1]())

    return run("mesh", case, {}, work, options)
