"""From a case's [estimate], [history] and [observations] to what `fit` solves."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import cast

import numpy as np

from fe_harvest.analyses.fitting.problem import Coordinates, Estimated, FitProblem, Prior, Series, Spawning
from fe_harvest.analyses.policies import GivenTotal, formulas_of
from fe_harvest.case import schema
from fe_harvest.case.case import Case, locate
from fe_harvest.case.policies import PolicyReader, read_noises, require_variable
from fe_harvest.case.readers.calendar import Calendar
from fe_harvest.case.readers.observations import ObservedRows, read_rows
from fe_harvest.case.scope import Scope, located
from fe_harvest.errors import InputError
from fe_harvest.geometry.domain import AXES
from fe_harvest.numerics.kernel import ZERO, Expr, evaluate, lookups_in, names_in, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import TIMES
from fe_harvest.problem.dynamics import Simulator
from fe_harvest.runtime import journal

#: The most periods of a past, and the share of one by which a time may miss its end.
_MOST_PERIODS = 5000
_ROUNDING = 1e-6


def scatter(scope: Scope, key: str, spec: schema.Scatter, mean: float) -> Prior:
    """Return the normal distribution of a parameter or of its logarithm that has this mean."""
    if (spec.sd is None) == (spec.cv is None):
        raise InputError(f"{key} needs either `sd` or `cv`")
    if spec.sd is not None:
        return Prior(mean, scope.number(f"{key}.sd", spec.sd, positive=True), False)
    if mean <= 0:
        raise InputError(f"{key}.cv is for a positive parameter: give `sd` instead")
    variance = math.log1p(scope.number(f"{key}.cv", spec.cv, positive=True) ** 2)
    return Prior(math.log(mean) - variance / 2, math.sqrt(variance), True)


def _coordinates(case: Case, scope: Scope, simulator: Simulator) -> Coordinates:
    stated = case._checked.estimate
    if not stated:
        raise InputError("`fit` needs a table [estimate], with PARAMETER = [low, high] for each that it may change")
    require_variable(simulator, stated, "estimate")
    parameters = []
    for name, spec in stated.items():
        key = f"estimate.{name}"
        low, high = (scope.number(f"{key}.{side}", getattr(spec, side)) for side in ("min", "max"))
        start = scope.parameters[name]
        if name in case._checked.noise or not low < high:
            raise InputError(f"{key} must be a parameter, with a range from a smaller number to a larger one")
        if not low <= start <= high:
            journal.note(f"{name} = {start:g} lies outside its range, so the search starts from the nearer end.")
        prior = None
        if spec.prior:
            prior = scatter(scope, f"{key}.prior", spec.prior, scope.number(f"{key}.prior.mean", spec.prior.mean))
        if prior and prior.is_of_logarithm and low <= 0:
            raise InputError(f"{key}: a prior with a `cv` needs a `min` above 0")
        parameters.append(Estimated(name, min(max(start, low), high), low, high, prior))
    return Coordinates(parameters)


def fit_problem(case: Case, scope: Scope, simulator: Simulator, first_year: float | None) -> FitProblem:
    checked = case._checked
    model_terms = [term for key, term in simulator.terms.items() if not key.startswith("limits.")]
    coordinates = _coordinates(case, scope, simulator)
    if not checked.observations:
        raise InputError(
            "`fit` needs data: give [observations.NAME], or for cohorts an [assessment] and a `recruitment`"
        )
    if checked.history is None:
        raise InputError("`fit` needs a table [history], with `until` and the policy that each control followed")
    origin = first_year or 0.0
    until = scope.number("history.until", checked.history.until)
    count = (until - origin) / simulator.period
    if not 1 <= round(count) <= _MOST_PERIODS or abs(count - round(count)) > _ROUNDING:
        advice = "" if first_year is not None else ". Give the calendar time of the start as `first_year`"
        raise InputError(
            f"history.until must lie from 1 to {_MOST_PERIODS} whole periods after the start at {origin:g}, "
            f"and is {until:g}{advice}"
        )
    policies = cast(
        dict[str, Expr | GivenTotal],
        PolicyReader(scope, simulator).read("history.controls", checked.history.controls, False),
    )
    calendar = Calendar(first_year, None, checked.units.time)
    series = []
    for name, spec in checked.observations.items():
        with located(f"observations.{name}"):
            rows = read_rows(locate(case, spec.file), spec.column or name, spec.sheet, spec.missing)
        series.append(_Series(name, spec, rows, scope, simulator).read(calendar, until - origin))
    formulas = [formula for each in policies.values() for formula in formulas_of(each)]
    for noise in names_in(*(term for each in series for term in (each.predicted, each.sd))) & set(checked.noise):
        raise InputError(f"the observations cannot use the noise {noise}: their own error is their `sd`")
    noises = read_noises(case, scope, simulator, [*model_terms, *formulas])
    if noises and simulator.has_space:
        journal.note("Good and bad years are fitted only in a model without a [domain], so the noise was taken as 0.")
        noises = []
    _note_held_data(case, formulas, calendar, until)

    def source_of(control: str, time: float) -> str | None:
        for name in _fields_in(case, [cast(GivenTotal, policies[control]).equals]):
            with suppress(InputError):
                rows = _rows_of_field(case, name)
                return f"{rows.table.path}, line {rows.lines[np.argmin(abs(rows.times(calendar) - time))]}"
        return None

    return FitProblem(coordinates, round(count), policies, series, noises, origin, source_of=source_of)


def _fields_in(case: Case, formulas: list[Expr]) -> list[str]:
    used = {each.name for each in lookups_in(*formulas)}
    return [name for name in case._checked.fields if f"@forcing {name}" in used]


def _rows_of_field(case: Case, name: str) -> ObservedRows:
    spec = case._checked.fields[name]
    with journal.without_notes():
        return read_rows(locate(case, spec.file), spec.column or name, spec.sheet, spec.missing)


def _note_held_data(case: Case, formulas: list[Expr], calendar: Calendar, until: float) -> None:
    """Say so if the catches or efforts of the past end before it does, and refuse negative ones."""
    for name in (name for name in _fields_in(case, formulas) if not case._checked.fields[name].repeat):
        with suppress(InputError):
            rows = _rows_of_field(case, name)
            if (last := rows.times(calendar).max() + (calendar.first_year or 0)) < until - 1:
                journal.note(
                    f"{rows.table.path.name} gives {name} only up to {last:g}. That value holds until {until:g}."
                )
            for line in rows.lines[rows.values < 0][:1]:
                journal.note(f"{rows.table.path.name}, line {line}: {name} is negative.")


class _Series:
    def __init__(
        self, name: str, spec: schema.Observations, rows: ObservedRows, scope: Scope, simulator: Simulator
    ) -> None:
        self.name = name
        self.key = f"observations.{name}"
        self.spec = spec
        self.rows = rows
        self.scope = scope
        self.simulator = simulator
        self.columns: dict[str, Array] = {}

    def _refuse(self, is_wrong: Array, fault: str) -> None:
        for line in self.rows.lines[is_wrong][:1]:
            more = f" (and {is_wrong.sum() - 1} more)" * bool(is_wrong.sum() > 1)
            raise InputError(f"{self.key}: {self.rows.table.path}, line {line}{more}: {fault}")

    def _resolve(self, name: str) -> Expr:
        """The case's own names come first, then those of a cohort's ages, and then the file's other columns."""
        if name in self.simulator.vocabulary.local and (
            (self.simulator.is_yearly and name == "abundance") or not self.scope.knows(name)
        ):
            return symbol(name)
        if not self.scope.knows(name) and name != "year" and self.rows.table.has(name):
            self.columns[f"@column {name}"] = self.rows.numbers(name)
            return symbol(f"@column {name}")
        return self.scope.resolve(name)

    def _formula(self, part: str, allowed: set[str]) -> Expr:
        formula = self.scope.read(f"{self.key}.{part}", getattr(self.spec, part), self._resolve)
        return self.scope.term(f"{self.key}.{part}", formula, {*allowed, *self.columns}) + ZERO

    def read(self, calendar: Calendar, end: float) -> Series:
        rows = self.rows
        spec = self.spec
        simulator = self.simulator
        vocabulary = simulator.vocabulary
        with located(self.key):
            times = rows.times(calendar)
            places, crs = rows.places(spec.crs) if simulator.has_space else (None, None)
            places = None if places is None else simulator.placed(places, crs)
            ages = rows.ages() if vocabulary.by_age else None
        span = float(spec.over is not None)
        first = calendar.first_year or 0
        is_outside = (times < -_ROUNDING) | (times + span > end + _ROUNDING)
        self._refuse(
            is_outside,
            f"its {'year' if span else 'time'} lies outside the history, "
            f"which runs from {first:g} until {first + end:g}",
        )
        local = vocabulary.local - (set() if ages else vocabulary.by_age)
        used = names_in(self.scope.read(f"{self.key}.predicted", spec.predicted, self._resolve))
        for name in sorted(used & vocabulary.local):
            if name not in local or (places is None and not ages):
                lacks = "ages" if name not in local else "places"
                raise InputError(
                    f"{self.key}.predicted uses {name}, and {rows.table.path.name} has no {lacks}. "
                    "Add them, or use a total"
                )
        axes = {*TIMES, *(AXES if places is not None else ()), *(["@a"] if ages else ())}
        predicted = self._formula("predicted", {*axes, *vocabulary.whole, *local})
        if not used & (vocabulary.whole | vocabulary.local):
            journal.note(f"{self.key}.predicted uses no stock and no total.")
        sd = self._formula("sd", set())
        self._refuse(~(evaluate(sd, self.scope.parameters | self.columns) + 0 * times > 0), "its `sd` is not positive")
        if spec.error == "lognormal":
            self._refuse(rows.values < 0, 'a negative value has no logarithm. For such data give error = "normal"')
            if not rows.values.any():
                raise InputError(f"{self.key}: {rows.table.path} holds only zeros, which have no logarithm")
            if zeros := np.sum(rows.values == 0):
                journal.note(
                    f"{zeros} zeros of {self.name} count as anything below its least value, "
                    f"{rows.values[rows.values > 0].min():g}."
                )
        if ages:
            youngest, oldest = simulator.ages
            ages = (ages[0], np.minimum(ages[1], oldest))
            self._refuse(
                (ages[0] < youngest) | (ages[0] >= oldest) | (ages[1] <= ages[0]),
                f"the model's ages run from {youngest:g} to below {oldest:g}",
            )
        source = str(rows.table.path)
        times = np.clip(times, 0, end - span)
        return Series(
            self.name,
            source,
            rows.lines,
            times,
            rows.values,
            predicted,
            sd,
            spec.error,
            span,
            self.columns,
            places,
            *(ages or (None, None)),
        )


def recruitment_problem(
    case: Case, scope: Scope, simulator: Simulator, first_year: float, laws: Mapping[str, tuple[Expr, int]]
) -> tuple[FitProblem, dict[str, dict[str, Array]]]:
    """Return the fit of each stock's law, with the years to its recruits, to its assessment; and those assessments."""
    from fe_harvest.case.readers.assessment import read_spawning

    checked = cast(schema.CohortCase, case._checked)
    coordinates = _coordinates(case, scope, simulator)
    spawnings = []
    assessments = {}
    for name, (law, lag) in laws.items():
        stock: schema.CohortStock = checked.species.get(name, checked)
        if stock.assessment is None:
            continue
        with located("assessment"):
            assessments[name] = series = read_spawning(case, stock.assessment)
        count = len(series["year"]) - lag
        ssb = series["ssb"][:count]
        recruits = series["recruits"][lag:]
        is_known = (ssb > 0) & (recruits > 0) & np.isfinite(ssb + recruits)
        if is_known.sum() <= len(coordinates.names):
            raise InputError(f"the assessment has only {is_known.sum()} pairs of spawners and recruits, too few to fit")
        if not is_known.all():
            journal.note(f"Years without spawners or recruits were skipped: {np.sum(~is_known)} of {count}.")
        spawnings.append(
            Spawning(name, law, series["year"][:count][is_known] - first_year, ssb[is_known], recruits[is_known])
        )
    if not spawnings:
        raise InputError("`fit` needs data: give [observations.NAME], or an [assessment] and a `recruitment`")
    noises = read_noises(case, scope, simulator, [each.law for each in spawnings])
    policies: dict[str, Expr | GivenTotal] = dict.fromkeys(simulator.vocabulary.controls, ZERO)
    return FitProblem(coordinates, 0, policies, [], noises, first_year, spawnings), assessments
