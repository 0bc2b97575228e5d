"""`optimise`: choosing parameters too, for the highest steady profit or the highest value of a plan."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fe_harvest.api.families import Choices, SpatialFamily, family_of
from fe_harvest.api.varying import as_parameter
from fe_harvest.case.case import Case, without
from fe_harvest.errors import InputError, LimitNotMet, SolverError
from fe_harvest.model.fishery import Limit
from fe_harvest.numerics.kernel import names_in
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.outcome import Outcome, Summary, Table
from fe_harvest.runtime import journal

#: A parameter or a dotted key, and the ends of its range.
type Range = tuple[str, float, float]


@dataclass(frozen=True)
class ParameterSearch:
    """How the best parameters are sought. Lengths are shares of their ranges."""

    #: One parameter of a steady state is scanned at so many values, and then placed to within `placed`.
    scanned: int = 9
    placed: float = 1e-4
    #: Otherwise SLSQP starts from the best of the case's values and of so many points for each parameter.
    starts_for_each: int = 2
    most_steps: int = 40
    #: It has converged once two steps running are shorter than this. A mesh that follows a zone allows no less.
    least_step: float = 2e-3
    #: The step of a difference, where the adjoint gives no derivative.
    difference: float = 5e-3
    #: A limit on the parameters may be missed by this share of its level.
    grace: float = 2e-3


_SETTINGS = ParameterSearch()


def at_best_parameters(
    case: Case,
    comm: Comm,
    optimise: Range | Sequence[Range] | None,
    verb: Callable[[Case], Outcome],
    plans: Choices | None = None,
) -> Outcome:
    """Run `verb` at the parameters that give the most steady profit, or the highest value of `plans` so chosen."""
    if not optimise:
        return verb(case)
    ranges: list[Range] = [optimise] if isinstance(optimise[0], str) else list(optimise)  # type: ignore[list-item,arg-type]
    names: list[str] = []
    starts = []
    for key, low, high in ranges:
        if not (math.isfinite(low) and math.isfinite(high) and low < high):
            raise InputError(f"the range of '{key}' must run from a smaller number to a larger one")
        case, name, value = as_parameter(case, key)
        if name in names or [each[0] for each in ranges].count(key) > 1:
            raise InputError(f"'{key}' is to be optimised twice")
        names.append(name)
        starts.append(value)
    search = _Search(case, comm, names, np.array([each[1:] for each in ranges]), plans)
    if len(ranges) == 1 and not plans and not search.limits:
        value, table = _best_parameter(lambda value: search.objective(search.summary([value], False)), *ranges[0][1:])
        best = [value]
    else:
        best, table = search.best(np.array(starts))
        table = dict(zip([*(key for key, *_ in ranges), "value" if plans else "profit"], table.values(), strict=True))
    outcome = verb(search.case_at(best))
    chosen = {key: value for (key, *_), value in zip(ranges, best, strict=True)}
    outcome.summary["optimised"] = {"parameter": ranges[0][0], "at": best[0], "parameters": chosen}
    outcome.tables["optimised"] = table
    outcome.onward = None
    for key, low, high in ranges:
        if np.isclose(chosen[key], [low, high], rtol=0, atol=1e-9 * (high - low)).any():
            journal.note(f"The best {key} is at an end of its range.")
    return outcome


class _Search:
    """A limit on a total of parameters alone, such as a reserve's area, binds this search and not the efforts."""

    def __init__(self, case: Case, comm: Comm, names: list[str], ends: Array, plans: Choices | None) -> None:
        self.comm = comm
        self.names = names
        self.low, self.high = ends.T
        self.plans = plans
        self.stated = case
        self.limits: list[Limit] = []
        if case._checked.model == "spatial":
            model = SpatialFamily(case, comm).model
            fixed = {*model.parameters, *model.measured, "@x", "@y", "@z"}
            for limit in (limit for limit in model.limits if not limit.per_period):
                if names_in(limit.level, *(share.density for share in model.integrals[limit.total])) <= fixed:
                    self.limits.append(limit)
        self.case = without(case, *{f"limits.{limit.total}" for limit in self.limits})

    def case_at(self, values: Sequence[float]) -> Case:
        return self.case.set({name: float(value) for name, value in zip(self.names, values, strict=True)})

    def summary(self, values: Sequence[float], differentiates: bool) -> Summary:
        with journal.trial():
            family = family_of(self.case_at(values), self.comm)
            if self.plans:
                return family.solve(self.plans).summary
            return family.steady(Choices(curves=differentiates)).summary

    def objective(self, summary: Summary) -> float:
        return float(summary["value" if self.plans else "profit"])

    def _values(self, shares: Sequence[float] | Array) -> list[float]:
        return list(self.low + np.clip(shares, 0, 1) * (self.high - self.low))

    def _slacks(self, shares: Array) -> Array:
        with journal.trial():
            family = SpatialFamily(self.case_at(self._values(shares)), self.comm)
            totals = family.fixed_totals()
        levels = np.array([family.model.number(limit.level) for limit in self.limits])
        excesses = np.array([totals[limit.total] for limit in self.limits]) - levels
        signs = [1 if limit.side == "min" else -1 for limit in self.limits]
        return np.asarray(signs * excesses / np.where(levels, abs(levels), 1.0))

    def best(self, start: Array) -> tuple[list[float], Table]:
        from scipy.optimize import minimize
        from scipy.stats import qmc

        tried: dict[tuple[float, ...], float] = {}

        @functools.cache
        def solved(shares: tuple[float, ...]) -> Summary:
            values = self._values(shares)
            places = ", ".join(f"{value:.6g}" for value in values)
            try:
                summary = self.summary(values, True)
            except SolverError as error:
                raise SolverError(f"at the parameter values {places}: {error}") from error
            tried[shares] = self.objective(summary)
            journal.say(f"at {places} it earns {tried[shares]:.8g}", routine=True)
            return summary

        def value(shares: Array) -> float:
            try:
                return self.objective(solved(tuple(shares)))
            except LimitNotMet:
                return -np.inf

        def gradient(shares: Array) -> Array:
            summary = solved(tuple(shares))
            # The sensitivities of a steady state are those of its profit for ever.
            factor = 1.0 if self.plans or not summary.get("value") else summary["profit"] / summary["value"]
            slopes = np.array([summary.get("sensitivities", {}).get(name) for name in self.names], dtype=float)
            slopes *= factor * (self.high - self.low)
            for axis in np.flatnonzero(np.isnan(slopes)):
                slopes[axis] = _difference(value, shares, int(axis))
            return slopes

        count = len(self.names)
        known = np.clip((start - self.low) / (self.high - self.low), 0, 1)
        points = [known, *qmc.Halton(count, scramble=False).random(1 + _SETTINGS.starts_for_each * count)[1:]]
        constraints = []
        if self.limits:
            slacks = functools.cache(lambda shares: self._slacks(np.array(shares)))

            def slopes(shares: Array) -> Array:
                return np.array([_difference(lambda x: slacks(tuple(x)), shares, axis) for axis in range(count)]).T

            constraints = [{"type": "ineq", "fun": lambda x: slacks(tuple(x)), "jac": slopes}]
            # Each start moves to the nearest point that keeps the limits.
            nearest = {"method": "SLSQP", "bounds": [(0, 1)] * count, "constraints": constraints, "tol": 1e-3}
            points = [minimize(lambda x, p=point: np.sum((x - p) ** 2), point, **nearest).x for point in points]
            points = [point for point in points if slacks(tuple(point)).min() > -_SETTINGS.grace]
            if not points:
                raise LimitNotMet(f"limits.{self.limits[0].total} cannot be met within the ranges of the parameters")
        path = [max(points, key=value)]
        scale = 10 * np.linalg.norm(gradient(path[0])) or 1.0

        def has_settled() -> bool:
            return len(path) > 2 and bool(abs(np.diff(path[-3:], axis=0)).max() < _SETTINGS.least_step)

        def after_step(shares: Array) -> None:
            path.append(shares.copy())
            if has_settled():
                raise StopIteration

        found = minimize(
            lambda x: min(-value(x) / scale, np.finfo(float).max ** 0.25),
            path[0],
            jac=lambda x: -gradient(x) / scale,
            method="SLSQP",
            bounds=[(0, 1)] * count,
            constraints=constraints,
            callback=after_step,
            options={"maxiter": _SETTINGS.most_steps, "ftol": 1e-8},
        )
        if not (found.success or has_settled()):
            raise SolverError(f"the search for the best parameters did not converge: {found.message}")
        allowed = [each for each in tried if not self.limits or slacks(each).min() > -_SETTINGS.grace]
        columns = np.column_stack([[self._values(each) for each in allowed], [tried[each] for each in allowed]]).T
        return self._values(max(allowed, key=tried.__getitem__)), dict(zip([*self.names, ""], columns, strict=True))


def _difference[T: (float, Array)](function: Callable[[Array], T], shares: Array, axis: int) -> T:
    """Return the central difference along one axis, within the range."""
    step = _SETTINGS.difference * np.eye(len(shares))[axis]
    above, below = np.clip([shares + step, shares - step], 0, 1)
    return (function(above) - function(below)) / float(above[axis] - below[axis])


def _best_parameter(profit_at: Callable[[float], float], low: float, high: float) -> tuple[float, Table]:
    """Scan the range, since profit may have several peaks, and then use Brent's method around the highest."""
    from scipy.optimize import minimize_scalar

    tried: dict[float, float] = {}

    def loss(value: float) -> float:
        try:
            tried[value] = profit_at(value)
        except SolverError as error:
            raise SolverError(f"at the parameter value {value:g}: {error}") from error
        journal.say(f"at {value:.6g} the profit is {tried[value]:.8g}", routine=True)
        return -tried[value]

    grid = np.linspace(low, high, _SETTINGS.scanned)
    top = int(np.argmin([loss(float(value)) for value in grid]))
    minimize_scalar(
        loss,
        bounds=(grid[max(top - 1, 0)], grid[min(top + 1, _SETTINGS.scanned - 1)]),
        method="bounded",
        options={"xatol": _SETTINGS.placed * (high - low)},
    )
    return float(max(tried, key=tried.__getitem__)), {
        "parameter": sorted(tried),
        "profit": [tried[value] for value in sorted(tried)],
    }
