"""From a cohort case and its tables to a `Fishery`."""

import functools
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from fe_harvest.case import schema
from fe_harvest.case.case import Case
from fe_harvest.case.cohort_stocks import COLUMNS, StockTable
from fe_harvest.case.fields import read_fields
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, suggestion
from fe_harvest.families.cohort.fishery import REVENUE, CatchChange, Fishery, Fleet, Limit
from fe_harvest.families.cohort.results import Kind, Variable
from fe_harvest.families.cohort.stock import AgeTable, ColumnFormulas, Stock
from fe_harvest.model.forcing import settling_time
from fe_harvest.numerics.kernel import ZERO, Expr, Numbers, evaluate, names_in, substitute, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import ELAPSED, TIMES
from fe_harvest.runtime import journal

_OF_STOCKS: tuple[Kind, ...] = ("ssb", "biomass", "yield", "revenue")
_BIOLOGY = (
    "mortality",
    "weight",
    "catch_weight",
    "price",
    "maturity",
    "fishing_before_spawning",
    "mortality_before_spawning",
)
_GEAR = ("selectivity", "discard_selectivity")
#: The name of a stock that is stated at the top of a case.
_ONE_STOCK = "stock"
#: The symbol of all spawners, which no name of a case can hide.
_SPAWNERS = "@ssb"


class FisheryBuilder:
    def __init__(self, case: Case, with_noise: bool = False) -> None:
        """Unless it is built `with_noise`, each noise is 0."""
        spec = case._checked
        assert isinstance(spec, schema.CohortCase)
        self.case = case
        self.spec = spec
        self.scope = scope = Scope(spec.parameters, spec.definitions, "at")
        scope.declare_noise(spec.noise, with_noise)
        for key in sorted(spec.model_fields_set & set(schema.CohortStock.model_fields)) if spec.species else ():
            raise InputError(f"{key} belongs to one stock: with [species], give it under [species.NAME]")
        stocks: Mapping[str, schema.CohortStock] = spec.species or {_ONE_STOCK: spec}
        scope.define_all("totals", spec.totals)
        self._fleets = spec.controls or {"effort": schema.Fleet()}
        self._variables = self._declare_variables(list(stocks))
        columns = {name for name in COLUMNS if not scope.knows(name) and name not in spec.fields}
        scope.declare("the table", columns)
        self._tables = {
            name: StockTable(case, each, f"species.{name}." * bool(spec.species), scope, columns, not spec.controls)
            for name, each in stocks.items()
        }
        self.first_year = scope.set_calendar(self._first_year())
        read_fields(case, scope, self.first_year, None)
        for table in self._tables.values():
            table.complete()
        self._gear = {
            (kind, f): self._selectivities(kind, name, columns) for kind in _GEAR for f, name in enumerate(self._fleets)
        }
        self.fishery = self._fishery()

    def with_parameters(self, parameters: Mapping[str, float]) -> Fishery:
        """Return the fishery with other values of some parameters."""
        return FisheryBuilder(self.case.set({name: float(value) for name, value in parameters.items()})).fishery

    def columns(self, names: Collection[str]) -> list[tuple[ColumnFormulas, dict[tuple[str, int], Expr | None]]]:
        """Return each stock's columns and its gear by kind and fleet, for simulations in which these names vary."""
        return [
            (table.formulas(names), {key: each[stock] for key, each in self._gear.items() if stock in each})
            for stock, table in self._tables.items()
        ]

    def _declare_variables(self, stocks: list[str]) -> dict[str, Variable]:
        """A case may use any name but `ssb` and those of its fleets for something of its own."""
        scope = self.scope
        spec = self.spec
        scope.declare("the cohort model", ["ssb"])
        scope.declare("controls" if spec.controls else "the cohort model", self._fleets)
        variables = {name: Variable("effort", fleet=f) for f, name in enumerate(self._fleets)}
        # A Python function cannot call its argument `yield`.
        optional: dict[str, Variable] = {"catch": Variable("yield"), **{kind: Variable(kind) for kind in _OF_STOCKS}}
        for s, stock in enumerate(stocks if spec.species else ()):
            optional |= {f"{kind}_{stock}": Variable(kind, s) for kind in _OF_STOCKS}
        optional = {name: each for name, each in optional.items() if not scope.knows(name) and name not in spec.fields}
        scope.declare("the cohort model", optional)
        return variables | optional | {"ssb": Variable("ssb"), _SPAWNERS: Variable("ssb"), REVENUE: Variable("revenue")}

    def _first_year(self) -> Any:
        """Return the case's own first year, or else that of its assessments."""
        years = sorted({table.first_year for table in self._tables.values() if table.first_year is not None})
        if len(years) > 1:
            journal.note(f"The assessments' stocks stand at the start of different years: {years[0]} to {years[-1]}.")
        return years[-1] if years and self.spec.first_year is None else self.spec.first_year

    def _selectivities(self, kind: str, fleet: str, columns: set[str]) -> dict[str, Expr | None]:
        """Return a fleet's formula for each stock that it catches. None stands for the stock's own column."""
        spec = self._fleets[fleet]
        if not spec.selectivity and not spec.discard_selectivity:
            for name in (name for name, table in self._tables.items() if not table.has_selectivity):
                raise InputError(
                    f"controls.{fleet} has no `selectivity`, and the table of {name} has none for it to take"
                )
            return dict.fromkeys(self._tables)
        formulas = {}
        for name, term in getattr(spec, kind).items():
            key = f"controls.{fleet}.{kind}"
            if name not in self._tables:
                top = "" if self.spec.species else f" A stock that is stated at the top is called '{_ONE_STOCK}'."
                raise InputError(f"{key}: there is no species '{name}'.{top} {suggestion(name, self._tables)}")
            own = columns & set(self._tables[name].columns(0.0))
            formulas[name] = self.scope.term(f"{key}.{name}", term, ["@a", *TIMES, *own])
        return formulas

    def _table_at(self, times: Numbers) -> AgeTable:
        """Return the table at one time, or at times that are shaped (year, 1, 1)."""
        tables = self._tables
        columns = {name: table.columns(times) for name, table in tables.items()}

        def side_by_side(parts: list[Array]) -> Array:
            years = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return np.concatenate([np.broadcast_to(part, (*years, part.shape[-1])) for part in parts], axis=-1)

        def gear(kind: str, fleet: int, name: str) -> Array:
            formulas = self._gear[kind, fleet]
            own = columns[name]
            if name in formulas and formulas[name] is None:
                return own[kind]
            column = evaluate(formulas.get(name, ZERO), tables[name].known(own, times)) + 0 * own["age"]
            tables[name].require_valid(name, column, own["age"], f"controls.{list(self._fleets)[fleet]}.{kind}.")
            return np.asarray(column)

        stacked = {}
        for kind in _GEAR:
            rows = [side_by_side([gear(kind, f, name) for name in tables]) for f in range(len(self._fleets))]
            stacked[kind] = np.concatenate(np.broadcast_arrays(*map(np.atleast_2d, rows)), axis=-2)
        biology = {name: side_by_side([own[name] for own in columns.values()]) for name in _BIOLOGY}
        membership = np.repeat(np.eye(len(tables)), [len(table.ages) for table in tables.values()], axis=0)
        return AgeTable(**biology, **stacked, membership=membership)

    def _table_in(self) -> Callable[[Array | float], AgeTable]:
        gear = [term for formulas in self._gear.values() for term in formulas.values() if term is not None]
        if not (any(table.changes for table in self._tables.values()) or names_in(*gear) & set(TIMES)):
            fixed = self._table_at(0.0)
            return lambda times: fixed

        @functools.lru_cache(maxsize=8)
        def table(first: float, count: int) -> AgeTable:
            return self._table_at(first + np.arange(count)[:, None, None] if count else first)

        return lambda times: table(times, 0) if isinstance(times, float) else table(times[0], len(times))

    def _of_year(self, key: str, term: Any) -> Expr:
        """Read a formula in a year's results."""
        return self.scope.term(key, term, [*(name for name in self._variables if name[0] != "@"), *TIMES])

    def _fleet(self, name: str, spec: schema.Fleet) -> Fleet:
        scope = self.scope
        key = f"controls.{name}"
        upper = None if spec.max is None else scope.term(f"{key}.max", spec.max, TIMES)
        if spec.max is None and self.spec.max_effort is not None:
            upper = scope.term("max_effort", self.spec.max_effort, TIMES)
            if not names_in(upper) & set(TIMES):
                scope.number("max_effort", upper, positive=True)
        if not self.spec.controls:
            return Fleet(name, ZERO, upper, self._of_year("cost", self.spec.cost))
        lower = scope.term(f"{key}.min", spec.min, TIMES)
        return Fleet(name, lower, upper, self._of_year(f"{key}.cost", spec.cost), spec.player)

    def _limits(self, totals: Mapping[str, Expr]) -> Iterator[Limit]:
        limits = self.spec.limits
        if limits.min_ssb is not None:
            level = self.scope.term("limits.min_ssb", limits.min_ssb, TIMES)
            if not names_in(level) & set(TIMES):
                self.scope.number("limits.min_ssb", level, positive=True)
            yield Limit("limits.min_ssb", "ssb", symbol(_SPAWNERS), "min", level, closes=True)
        bounded = {name: symbol(name) for name in self._variables if name[0] != "@"} | dict(totals)
        for name, sides in (limits.model_extra or {}).items():
            if name not in bounded:
                raise InputError(f"limits.{name}: there is no total '{name}'. {suggestion(name, bounded)}")
            for side, term in (each for each in sides if each[1] is not None and each[0] != "risk"):
                key = f"limits.{name}.{side}"
                yield Limit(key, name, bounded[name], side, self._of_year(key, term))

    def _catch_change(self) -> CatchChange | None:
        limits = self.spec.limits
        share, last_catch = (
            None if term is None else self.scope.number(f"limits.{key}", term, positive=True)
            for key, term in (("max_catch_change", limits.max_catch_change), ("last_catch", limits.last_catch))
        )
        if (share or 0) > 1:
            journal.note("limits.max_catch_change is above 100%. It is a share: 15% is 0.15.")
        return CatchChange(share, last_catch) if share else None

    def _fishery(self) -> Fishery:
        spec = self.spec
        scope = self.scope
        stocks: list[Stock] = []
        for name, table in self._tables.items():
            stocks.append(table.stock(name, stocks[-1].classes.stop if stocks else 0))
        totals = {name: self._of_year(f"totals.{name}", scope.resolve(name)) for name in spec.totals}
        common = self._of_year("profit", spec.profit) - (self._of_year("cost", spec.cost) if spec.controls else ZERO)
        fleets = tuple(self._fleet(name, each) for name, each in self._fleets.items())
        limits = tuple(self._limits(totals))
        catch_change = self._catch_change()
        discount_factor = scope.number("discount_factor", spec.discount_factor, positive=True)
        ratios = tuple(scope.number("spawning_ratios", term, positive=True) for term in spec.spawning_ratios)
        scope.finish()
        # The years never start again, so t is the time since the start.
        trends = {
            key: substitute(term, {"@t": symbol(ELAPSED)})
            for key, term in scope.terms.items()
            if names_in(term) & set(TIMES)
        }
        settling = {key: settling_time([term], scope.parameters) for key, term in trends.items()}
        fishery = Fishery(
            tuple(stocks),
            fleets,
            self._table_in(),
            scope.parameters,
            self._variables,
            scope.terms,
            totals,
            common,
            discount_factor,
            spec.horizon,
            limits,
            catch_change,
            ratios,
            self.first_year,
            max(settling.values(), default=0.0),
            max(settling, key=settling.__getitem__, default=None),
            is_plain=not (spec.species or spec.controls),
        )
        _check(fishery)
        return fishery

    def policy(self, controls: Mapping[str, Any]) -> dict[str, Callable[[Array], Array]]:
        """Return the efforts by year of these fleets, from a formula in the time or from a list that repeats."""
        if not self.spec.controls and set(controls) - {"effort"}:
            raise InputError(f"a cohort's policy is --control effort=…, not: {', '.join(controls)}")
        for name in (name for name in controls if name not in self._fleets):
            raise InputError(f"the case has no control '{name}'. {suggestion(name, self._fleets)}")
        return {name: self._efforts(f"the policy for {name}", term) for name, term in controls.items()}

    def _efforts(self, key: str, term: Any) -> Callable[[Array], Array]:
        if isinstance(term, list | tuple | np.ndarray):
            if not len(term) or not all(isinstance(effort, numbers.Real) for effort in term):
                raise InputError(f"{key} must be a formula in t, or a list of numbers")
            return lambda years: np.resize(np.array(term, dtype=float), len(years))
        formula = self.scope.term(key, term, TIMES)
        return lambda years: evaluate(formula, {**self.scope.parameters, **dict.fromkeys(TIMES, years)}) + 0 * years


def _check(fishery: Fishery) -> None:
    if fishery.discount_factor > 1:
        raise InputError(f"discount_factor must be at most 1, and is {fishery.discount_factor:g}")
    if fishery.discount_factor < 0.5:
        journal.note("The discount_factor is below 0.5. It is 1 / (1 + rate): a rate of 5% is 0.952.")
    if any(ratio >= 100 for ratio in fishery.spawning_ratios):
        raise InputError("spawning_ratios are percentages below 100")
    first = fishery.table_in(0.0)
    for fleet, selectivity in zip(fishery.fleets, first.selectivity + fishery.table.selectivity, strict=True):
        if not selectivity.any():
            key = "selectivity" if fishery.is_plain else f"controls.{fleet.name}.selectivity"
            raise InputError(f"{key} is zero at every age, so nothing can be caught")
    has_spawners = first.maturity @ first.membership > 0
    users = {key: term for key, term in fishery.terms.items() if not key.endswith("recruitment")}
    for key, term in (users | {limit.key: limit.slack for limit in fishery.limits}).items():
        for used in (each for each in fishery.uses(term) if each.kind == "ssb"):
            if not has_spawners[np.s_[:] if used.stock is None else used.stock].any():
                raise InputError(f"{key} uses ssb, which needs a maturity column")
    # A cost that uses a stock is checked whenever it is evaluated, since the stock's range is not known.
    lower, upper = fishery.bounds(np.zeros(1))
    efforts = np.linspace(lower[0], upper[0])
    results = np.pad(efforts, ((0, 0), (0, fishery.layout.size - len(fishery.fleets))))
    costs = [fleet.cost for fleet in fishery.fleets if all(each.kind == "effort" for each in fishery.uses(fleet.cost))]
    fishery.formulas(*costs)(results, 0.0)
