"""The keys that concern the whole water: totals, their limits, and the profit made of them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from fe_harvest.case import schema
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.domain import AXES
from fe_harvest.model.fishery import Limit, Model, Share
from fe_harvest.model.restating.formulas import totals_following
from fe_harvest.numerics.kernel import ZERO, Expr, derivative, is_zero, names_in, substitute
from fe_harvest.numerics.timeline import ELAPSED, TIMES
from fe_harvest.runtime import journal


def with_market(model: Model, case: schema.SpatialCase | schema.AgeCase, scope: Scope) -> Model:
    """An age model has its totals at each place already. Those with a part are read here, as a spatial model's are."""
    if case.terminal is not None and case.horizon is None:
        raise InputError("terminal is what the stocks are worth at the horizon, and the case has no `horizon`")
    has_ages = isinstance(case, schema.AgeCase)
    place = {*AXES, *["@a"] * has_ages}
    anything = {*place, *TIMES, *case.species, *case.controls, *(model.totals if has_ages else case.totals)}
    integrals = {}
    for name, total in case.totals.items():
        if total.on is None:
            continue
        if case.domain is None and total.on != "domain":
            raise InputError(f"totals.{name}.on is '{total.on}', but the case has no [domain]")
        formula = scope.term(f"totals.{name}", total.formula, anything - {name})
        if case.domain is not None and isinstance(case, schema.SpatialCase):
            _note_totals_within(name, formula, case, scope)
        integrals[name] = tuple(shares_of(model, name, formula, total.on))
    model = replace(model, integrals=integrals)
    whole = set(model.whole_totals)
    _require_whole("profit", names_in(scope.read("profit", case.profit)), model)
    terminal = scope.term(
        "terminal", 0 if case.terminal is None else case.terminal, {*place, *case.species, *case.totals}
    )
    for control in case.controls if has_ages else ():
        if through := names_in(terminal) & set(totals_following(model, control)):
            raise InputError(f"terminal cannot depend on {min(through)}, which follows {control}: the plan has ended")
    return replace(
        model,
        limits=tuple(_limits(case, scope, model)),
        profit=scope.term("profit", case.profit, {*TIMES, *whole}),
        terminal=terminal,
    )


def _require_whole(key: str, names: set[str], model: Model) -> None:
    for name in sorted(names & set(model.totals) - set(model.whole_totals)):
        raise InputError(
            f"{key} needs one number for the whole water, and totals.{name} has one at each place. "
            f'Integrate it over the water too: {name} = {{ formula = "…", on = "domain" }}'
        )


def _note_totals_within(name: str, formula: Expr, case: schema.SpatialCase, scope: Scope) -> None:
    """Say so if another total enters this one as the same amount at every place, which is seldom meant."""
    uniform = {*TIMES, *case.totals, *scope.parameters}
    added = [other for other in case.totals if other in names_in(formula)]
    added = [other for other in added if names_in(derivative(formula, other)) <= uniform]
    if added:
        written = " + ".join(f"({case.totals[other].formula})" for other in added)
        journal.note(
            f"totals.{name} integrates {' and '.join(added)} over the water again, which multiplies them by its "
            f'measure. For a plain sum write their formulas in it, as in {name} = "{written}": a control counts only '
            "where it acts. A sum that no limit bounds can also be named under [definitions]."
        )


def shares_of(model: Model, name: str, formula: Expr, on: str) -> Iterator[Share]:
    """A control is zero where it does not act, so what it adds to the formula is integrated where it does."""
    used = [control for control in model.controls if control.name in names_in(formula)]
    for one, other in combinations(used, 2):
        if one.on != other.on and other.name in names_in(derivative(formula, one.name)):
            raise InputError(
                f"totals.{name} multiplies {one.name} and {other.name}, which act on different parts: "
                "it can only add what each of them does"
            )
    if not used or all(control.on == on for control in used):
        yield Share(on, on, formula)
        return

    def only(part: str | None) -> Expr:
        return substitute(formula, {control.name: ZERO for control in used if control.on != part})

    if not is_zero(only(None)):
        yield Share(on, on, only(None))
    for part in dict.fromkeys(control.on for control in used):
        yield Share(part, part if on == "domain" else on, only(part) - only(None))


def _limits(case: schema.SpatialCase | schema.AgeCase, scope: Scope, model: Model) -> Iterator[Limit]:
    for name, spec in case.limits.items():
        key = f"limits.{name}"
        per_period = spec.per == "period"
        if name not in case.totals:
            raise InputError(f"{key}: there is no total '{name}'. {suggestion(name, case.totals)}")
        if per_period and case.period is None:
            raise InputError(f'{key}.per is "period", and the case has no `period`')
        _require_whole(key, {name}, model)
        allowed = {ELAPSED} if per_period else {*TIMES, *model.whole_totals} - {name}
        if spec.min is not None:
            yield Limit(name, "min", scope.term(f"{key}.min", spec.min, allowed), per_period)
        if spec.max is not None:
            yield Limit(name, "max", scope.term(f"{key}.max", spec.max, allowed), per_period)
