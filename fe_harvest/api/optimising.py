"""`optimise`: choosing parameters too, for the highest steady profit or the highest value of a plan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fe_harvest.api.families import Choices, ContinuousFamily, SpatialFamily, family_of
from fe_harvest.api.varying import as_parameter
from fe_harvest.case.case import Case, without
from fe_harvest.errors import InputError, LimitNotMet, SolverError
from fe_harvest.model.fishery import Limit, moves_parts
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
    #: Where a parameter moves a zone: the first radius of COBYQA's trust region, and its most solves for each.
    first_radius: float = 0.15
    most_solves_for_each: int = 60
    #: The step of a difference, where the adjoint gives no derivative.
    difference: float = 5e-3
    #: A limit on the parameters may be missed by this share of its level.
    grace: float = 2e-3


_SETTINGS = ParameterSearch()
#: The loss where the limits on the efforts cannot be met.
_WORST = np.finfo(float).max ** 0.25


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
        self._summaries: dict[tuple[float, ...], Summary] = {}
        self._known_slacks: dict[tuple[float, ...], Array] = {}
        self.limits: list[Limit] = []
        model = None if case._checked.model == "cohort" else ContinuousFamily(case, comm).model
        self.moves_parts = model is not None and any(moves_parts(model, name) for name in names)
        if model and not model.has_ages:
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
        if (key := tuple(shares)) not in self._known_slacks:
            self._known_slacks[key] = self._slacks_at(self._values(shares))
        return self._known_slacks[key]

    def _slacks_at(self, values: list[float]) -> Array:
        with journal.trial():
            family = SpatialFamily(self.case_at(values), self.comm)
            totals = family.fixed_totals()
        levels = np.array([family.model.number(limit.level) for limit in self.limits])
        excesses = np.array([totals[limit.total] for limit in self.limits]) - levels
        signs = [1 if limit.side == "min" else -1 for limit in self.limits]
        return np.asarray(signs * excesses / np.where(levels, abs(levels), 1.0))

    def _solved(self, shares: Array) -> Summary:
        if (key := tuple(shares)) not in self._summaries:
            values = self._values(shares)
            places = ", ".join(f"{value:.6g}" for value in values)
            try:
                self._summaries[key] = self.summary(values, not self.moves_parts)
            except SolverError as error:
                raise SolverError(f"at the parameter values {places}: {error}") from error
            journal.say(f"at {places} it earns {self.objective(self._summaries[key]):.8g}", routine=True)
        return self._summaries[key]

    def _value(self, shares: Array) -> float:
        try:
            return self.objective(self._solved(shares))
        except LimitNotMet:
            return -np.inf

    def _gradient(self, shares: Array) -> Array:
        summary = self._solved(shares)
        # The sensitivities of a steady state are those of its profit for ever.
        factor = 1.0 if self.plans or not summary.get("value") else summary["profit"] / summary["value"]
        slopes = np.array([summary.get("sensitivities", {}).get(name) for name in self.names], dtype=float)
        slopes *= factor * (self.high - self.low)
        for axis in np.flatnonzero(np.isnan(slopes)):
            slopes[axis] = _difference(self._value, shares, int(axis))
        return slopes

    def _slack_slopes(self, shares: Array) -> Array:
        return np.array([_difference(self._slacks, shares, axis) for axis in range(len(shares))]).T

    def _is_allowed(self, shares: Array) -> bool:
        return not self.limits or bool(self._slacks(shares).min() > -_SETTINGS.grace)

    @property
    def _constraints(self) -> list[dict[str, object]]:
        return [{"type": "ineq", "fun": self._slacks, "jac": self._slack_slopes}] if self.limits else []

    def _best_start(self, start: Array) -> Array:
        from scipy.optimize import minimize
        from scipy.stats import qmc

        count = len(self.names)
        known = np.clip((start - self.low) / (self.high - self.low), 0, 1)
        points = [known, *qmc.Halton(count, scramble=False).random(1 + _SETTINGS.starts_for_each * count)[1:]]
        if self.limits:
            # Each start moves to the nearest point that keeps the limits.
            nearest = {"method": "SLSQP", "bounds": [(0, 1)] * count, "constraints": self._constraints, "tol": 1e-3}
            points = [minimize(lambda x, p=point: np.sum((x - p) ** 2), point, **nearest).x for point in points]
            points = list(filter(self._is_allowed, points))
            if not points:
                raise LimitNotMet(f"limits.{self.limits[0].total} cannot be met within the ranges of the parameters")
        return max(points, key=self._value)

    def _by_gradients(self, first: Array) -> None:
        """Climb by SLSQP, with the adjoint's gradient."""
        from scipy.optimize import minimize, nnls

        # The first step is the gradient. It is scaled to a tenth of the ranges, along the limits that bind: the
        # slope across a limit may be far the greater, and steps along it would then seem to have settled.
        ascent = self._gradient(first)
        if self.limits:
            binding = self._slack_slopes(first)[self._slacks(first) < _SETTINGS.grace]
            if 0 < len(binding) < len(first):
                ascent = ascent + binding.T @ nnls(binding.T, -ascent)[0]
        scale = 10 * np.linalg.norm(ascent) or 1.0
        path = [first]

        def has_settled() -> bool:
            return len(path) > 2 and bool(abs(np.diff(path[-3:], axis=0)).max() < _SETTINGS.least_step)

        def after_step(shares: Array) -> None:
            path.append(shares.copy())
            if has_settled():
                raise StopIteration

        found = minimize(
            lambda x: min(-self._value(x) / scale, _WORST),
            first,
            jac=lambda x: -self._gradient(x) / scale,
            method="SLSQP",
            bounds=[(0, 1)] * len(first),
            constraints=self._constraints,
            callback=after_step,
            options={"maxiter": _SETTINGS.most_steps, "ftol": 1e-8},
        )
        if not (found.success or has_settled()):
            raise SolverError(f"the search for the best parameters did not converge: {found.message}")

    def _by_values(self, first: Array) -> None:
        """Climb by COBYQA, which fits quadratics to values.

        A mesh follows a zone in jumps, so slopes are good to a few percent. Along a limit that can be all there is.
        """
        from scipy.optimize import NonlinearConstraint, minimize

        scale = abs(self._value(first)) or 1.0
        found = minimize(
            lambda x: min(-self._value(x) / scale, _WORST),
            first,
            method="COBYQA",
            bounds=[(0, 1)] * len(first),
            constraints=[NonlinearConstraint(self._slacks, 0, np.inf)] if self.limits else [],
            options={
                "initial_tr_radius": _SETTINGS.first_radius,
                "final_tr_radius": _SETTINGS.least_step,
                "feasibility_tol": _SETTINGS.grace,
                "maxfev": _SETTINGS.most_solves_for_each * len(first),
            },
        )
        if not found.success:
            raise SolverError(f"the search for the best parameters did not converge: {found.message}")

    def best(self, start: Array) -> tuple[list[float], Table]:
        """Return the best values, and all that were tried within the limits with what they earn."""
        (self._by_values if self.moves_parts else self._by_gradients)(self._best_start(start))
        allowed = list(filter(self._is_allowed, map(np.array, self._summaries)))
        columns = np.array([[*self._values(each), self._value(each)] for each in allowed]).T
        return self._values(max(allowed, key=self._value)), dict(zip([*self.names, ""], columns, strict=True))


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
