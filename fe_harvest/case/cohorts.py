"""From a cohort case and its table to a `Stock`."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from fe_harvest.case.case import Case, locate
from fe_harvest.case.readers.assessment import read_assessment
from fe_harvest.case.readers.tables import MissingColumn, Table, plain_header, read_table
from fe_harvest.case.schema import CohortCase
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, suggestion
from fe_harvest.families.cohort.equilibrium import BIOMASSES
from fe_harvest.families.cohort.formulas import COST_VARIABLES, Cost, Recruitment
from fe_harvest.families.cohort.stock import Limits, Stock
from fe_harvest.numerics.kernel import Expr, evaluate
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

REQUIRED = ("mortality", "weight", "selectivity")
SHARES = ("maturity", "fishing_before_spawning", "mortality_before_spawning")
COLUMNS = ("age", *REQUIRED, *SHARES, "price", "abundance", "catch_weight", "discard_selectivity")


def _ages(table: Table, header: str) -> tuple[Array, bool]:
    """Return the ages, and whether the oldest is written like 10+."""
    cells = [(line, str(cell).strip()) for line, cell in table.cells(header)]
    ages = np.array([table.number(text.strip("+ "), line, header) for line, text in cells])
    marked = [age for age, (_, text) in zip(ages, cells, strict=True) if "+" in (text[:1], text[-1:])]
    if marked not in ([], [ages.max()]) and len(marked) < len(ages):
        raise InputError(f"{table.path}: only the oldest age can be a plus group, not {marked[0]:g}+")
    return ages, len(marked) == 1


def _from_table(case: Case, spec: CohortCase) -> tuple[dict[str, Array], bool]:
    assert spec.table is not None
    headers = {name: spec.columns.get(name, name) for name in COLUMNS}
    table = read_table(locate(case, spec.table), {plain_header(h) for h in headers.values()}.__contains__, spec.sheet)
    wanted = [
        n for n in COLUMNS if table.has(headers[n]) or n in spec.columns or (n in REQUIRED and n not in spec.at_age)
    ]
    try:
        columns = {name: table.numbers(headers[name]) for name in wanted if name != "age"}
    except MissingColumn as error:
        raise InputError(f"{error} To use another header, name it under [columns].") from None
    if unused := [h for h in table.headers if h and plain_header(h) not in map(plain_header, headers.values())]:
        journal.note(f"Columns of {table.path.name} that are not used: {', '.join(unused)}.")
    ages, has_plus = _ages(table, headers["age"]) if "age" in wanted else (np.arange(1.0, len(table.rows) + 1), False)
    order = np.argsort(ages, kind="stable")
    gaps = np.flatnonzero(np.diff(ages[order]) != 1)
    if len(gaps):
        line = table.rows[order[gaps[0] + 1]][0]
        after = ages[order[gaps[0] : gaps[0] + 2]]
        raise InputError(
            f"{table.path}, line {line}: age {after[1]:g} follows age {after[0]:g}; each age needs exactly one row"
        )
    return {name: column[order] for name, column in (columns | {"age": ages}).items()}, has_plus


class StockBuilder:
    def __init__(self, case: Case) -> None:
        spec = case._checked
        assert isinstance(spec, CohortCase)
        self.spec = spec
        self.scope = Scope(spec.parameters, spec.definitions, "at")
        for table in ("columns", "at_age"):
            for name in getattr(spec, table):
                if name not in COLUMNS:
                    raise InputError(f"unknown key '{table}.{name}'. {suggestion(name, COLUMNS)}")
        if spec.table and spec.assessment:
            raise InputError("give either a table or an [assessment], not both")
        columns, has_plus = _from_table(case, spec) if spec.table else ({}, spec.assessment is not None)
        if spec.assessment:
            columns = read_assessment(case, spec.assessment, replaced=spec.at_age)
        stated = "plus_group" in spec.model_fields_set
        if has_plus and not stated:
            journal.note("The oldest age is taken as a plus group; plus_group = false would let it die out.")
        self.scope.declare("the cohort model", ["ssb", "effort"])
        # A case may use the other names for parameters or definitions of its own.
        self.scope.declare("the cohort model", [name for name in COST_VARIABLES if not self.scope.knows(name)])
        self.stock = self._stock(self._completed(columns), spec.plus_group if stated else has_plus)
        self.scope.finish()

    def _completed(self, columns: dict[str, Array]) -> dict[str, Array]:
        scope = self.scope
        given = self.spec.at_age
        lists = {name: value for name, value in given.items() if isinstance(value, list | np.ndarray)}
        if not columns and not lists:
            raise InputError("table is missing: a cohort case needs a table, an [assessment], or lists under [at_age]")
        count = len(columns["age"] if columns else next(iter(lists.values())))
        columns.setdefault("age", np.arange(1.0, count + 1))
        own = [name for name in columns if not scope.knows(name)]
        scope.declare("the table", own)
        for name, items in lists.items():
            if len(items) != count:
                raise InputError(f"at_age.{name} has {len(items)} values for {count} ages")
            columns[name] = np.array([scope.number(f"at_age.{name}", item) for item in items])
        values = {**{name: columns[name] for name in own}, **scope.parameters, "@a": columns["age"]}
        for name in given.keys() - lists.keys():
            columns[name] = evaluate(scope.term(f"at_age.{name}", given[name], ["@a", *own]), values) + np.zeros(count)
        ages = columns["age"]
        if not 2 <= count <= 500 or np.any(np.diff(ages) != 1) or ages[0] != int(ages[0]):
            raise InputError(f"a stock needs from 2 to 500 ages, in whole years one after another; it has {count}")
        for name in REQUIRED:
            if name not in columns:
                raise InputError(f"the stock has no {name}: give it in the table or under [at_age]")
        for name, column in columns.items():
            wrong = ~np.isfinite(column) | (column < 0) & (name != "price") | (column > 1) & (name in SHARES)
            if wrong.any():
                rule = "between 0 and 1" if name in SHARES else "a number, and not negative"
                raise InputError(f"{name} at age {ages[wrong][0]:g} is {column[wrong][0]:g}; it must be {rule}")
        return columns

    def _stock(self, columns: dict[str, Array], plus_group: bool) -> Stock:
        spec = self.spec
        scope = self.scope
        zeros = np.zeros(len(columns["age"]))

        def formula(key: str, variables: Iterable[str]) -> Expr:
            return scope.term(key, getattr(spec, key), variables)

        def optional(key: str, term: Any) -> float | None:
            return None if term is None else scope.number(key, term, positive=True)

        defaults = dict.fromkeys((*SHARES, "discard_selectivity"), zeros) | {
            "price": zeros + 1,
            "catch_weight": columns["weight"],
        }
        law = None if spec.recruitment is None else Recruitment(formula("recruitment", ["ssb"]), scope.parameters)
        stock = Stock(
            ages=columns.pop("age"),
            abundance=columns.pop("abundance", None),
            **(defaults | columns),
            plus_group=plus_group,
            recruitment=law,
            cost=Cost(formula("cost", COST_VARIABLES), scope.parameters),
            discount_factor=scope.number("discount_factor", spec.discount_factor, positive=True),
            max_effort=optional("max_effort", spec.max_effort),
            horizon=spec.horizon,
            spawning_ratios=tuple(
                scope.number("spawning_ratios", term, positive=True) for term in spec.spawning_ratios
            ),
            limits=Limits(**{name: optional(f"limits.{name}", term) for name, term in spec.limits}),
        )
        _check(stock)
        return stock

    def policy(self, controls: Mapping[str, Any]) -> Callable[[Array], Array]:
        """Return the efforts by year, from a formula in t or from a list that repeats."""
        if set(controls) != {"effort"}:
            raise InputError(f"a cohort's policy is --control effort=…, not: {', '.join(controls) or 'nothing'}")
        term = controls["effort"]
        if isinstance(term, list | tuple | np.ndarray):
            if not len(term) or not all(isinstance(effort, numbers.Real) for effort in term):
                raise InputError("the policy for effort must be a formula in t, or a list of numbers")
            return lambda years: np.resize(np.array(term, dtype=float), len(years))
        formula = self.scope.term("the policy for effort", term, ["@t"])
        return lambda years: evaluate(formula, {**self.scope.parameters, "@t": years})


def _check(stock: Stock) -> None:
    faults = {
        f"discount_factor must be at most 1, and is {stock.discount_factor:g}": stock.discount_factor > 1,
        "selectivity is zero at every age, so nothing can be caught": not stock.selectivity.any(),
        "a plus group needs a mortality above zero": stock.plus_group and stock.mortality[-1] == 0,
        "spawning_ratios are percentages below 100": any(ratio >= 100 for ratio in stock.spawning_ratios),
        "recruitment and limits.min_ssb need a maturity column": not stock.maturity.any()
        and (stock.recruitment or stock.limits.min_ssb),
        "a cost that uses ssb needs a maturity column": "ssb" in stock.cost.uses and not stock.maturity.any(),
        "with a recruitment law, fish of age 0 cannot be mature": stock.recruitment
        and stock.ages[0] == 0
        and stock.maturity[0] > 0,
    }
    for message, wrong in faults.items():
        if wrong:
            raise InputError(message)
    if stock.discount_factor < 0.5:
        journal.note("The discount_factor is below 0.5. It is 1 / (1 + rate): a rate of 5% is 0.952.")
    if (stock.limits.max_catch_change or 0) > 1:
        journal.note("limits.max_catch_change is above 100%. It is a share: 15% is 0.15.")
    stock.cost.check(np.linspace(0, stock.effort_limit, 50))
    if stock.recruitment:
        stock.recruitment.check(BIOMASSES)
