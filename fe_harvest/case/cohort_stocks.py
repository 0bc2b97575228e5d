"""One stock of a cohort case: its table, the columns that the case adds to it, and its recruitment."""

from collections.abc import Collection, Mapping
from contextlib import nullcontext

import numpy as np

from fe_harvest.case.case import Case, locate
from fe_harvest.case.readers.assessment import read_assessment
from fe_harvest.case.readers.tables import MissingColumn, Table, plain_header, read_table
from fe_harvest.case.schema import CohortStock
from fe_harvest.case.scope import Scope, located
from fe_harvest.errors import InputError, suggestion
from fe_harvest.families.cohort.equilibrium import BIOMASSES
from fe_harvest.families.cohort.formulas import Recruitment
from fe_harvest.families.cohort.stock import ColumnFormulas, Stock
from fe_harvest.numerics.kernel import Expr, Numbers, Values, evaluate, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import TIMES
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


def _from_table(case: Case, spec: CohortStock, required: tuple[str, ...]) -> tuple[dict[str, Array], bool]:
    assert spec.table is not None
    headers = {name: spec.columns.get(name, name) for name in COLUMNS}
    table = read_table(locate(case, spec.table), {plain_header(h) for h in headers.values()}.__contains__, spec.sheet)
    wanted = [
        n for n in COLUMNS if table.has(headers[n]) or n in spec.columns or (n in required and n not in spec.at_age)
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


class StockTable:
    """`prefix` starts its keys. Formulas may use the `names` of columns that the case has no other use for."""

    def __init__(
        self, case: Case, spec: CohortStock, prefix: str, scope: Scope, names: set[str], needs_selectivity: bool
    ) -> None:
        self._spec = spec
        self._prefix = prefix
        self._scope = scope
        self._names = names
        self._required = REQUIRED if needs_selectivity else REQUIRED[:-1]
        #: The year at whose start an assessment's abundance stands.
        self.first_year: int | None = None
        for table in ("columns", "at_age"):
            for name in (name for name in getattr(spec, table) if name not in COLUMNS):
                raise InputError(f"unknown key '{prefix}{table}.{name}'. {suggestion(name, COLUMNS)}")
        if spec.table and spec.assessment:
            raise InputError(f"give either a {prefix}table or an [{prefix}assessment], not both")
        self._read, has_plus = _from_table(case, spec, self._required) if spec.table else ({}, False)
        if spec.assessment:
            self._read, self.first_year = read_assessment(case, spec.assessment, replaced=spec.at_age)
            has_plus = True
        is_stated = "plus_group" in spec.model_fields_set
        if has_plus and not is_stated:
            journal.note(f"The oldest age is taken as a plus group; {prefix}plus_group = false would let it die out.")
        self.plus_group = spec.plus_group if is_stated else has_plus
        self._lists: dict[str, Array] = {}
        self._items: dict[str, list[Expr]] = {}
        self._formulas: dict[str, Expr] = {}

    def complete(self) -> None:
        """Read the columns that the case gives. Their formulas may use the calendar and the fields."""
        scope = self._scope
        prefix = self._prefix
        given = self._spec.at_age
        lists = {name: value for name, value in given.items() if isinstance(value, list | np.ndarray)}
        if not self._read and not lists:
            raise InputError(
                f"{prefix}table is missing: a cohort case needs a table, an [assessment], or lists under [at_age]"
            )
        count = len(self._read["age"] if self._read else next(iter(lists.values())))
        self._read.setdefault("age", np.arange(1.0, count + 1))
        for name, items in lists.items():
            if len(items) != count:
                raise InputError(f"{prefix}at_age.{name} has {len(items)} values for {count} ages")
            keys = [f"{prefix}at_age.{name}.{i}" for i in range(count)]
            self._lists[name] = np.array([scope.number(key, item) for key, item in zip(keys, items, strict=True)])
            self._items[name] = [scope.terms[key] for key in keys]
        for name in (name for name in given if name not in lists):
            allowed = ["@a", *self._names & {*self._read, *lists}, *(() if name in ("age", "abundance") else TIMES)]
            self._formulas[name] = scope.term(f"{prefix}at_age.{name}", given[name], allowed)
        self.has_selectivity = "selectivity" in {*self._read, *given}
        for name in (name for name in self._required if name not in {*self._read, *given}):
            raise InputError(f"{self._subject} has no {name}: give it in the table or under [{prefix}at_age]")
        self.ages = ages = self.columns(0.0)["age"]
        if not 2 <= count <= 500 or np.any(np.diff(ages) != 1) or ages[0] != int(ages[0]):
            raise InputError(f"a stock needs from 2 to 500 ages, in whole years one after another; it has {count}")

    @property
    def _subject(self) -> str:
        return self._prefix.rstrip(".") or "the stock"

    @property
    def changes(self) -> bool:
        """Whether a column changes with the years."""
        return bool(names_in(*self._formulas.values()) & set(TIMES))

    def known(self, columns: Mapping[str, Array], times: Numbers) -> Values:
        """Return what a formula by age may use."""
        scope = self._scope
        ages = columns["age"]
        fields = {name: data.over_age(ages) for name, data in scope.measured.items() if data.over_age}
        named = {name: column for name, column in columns.items() if name in self._names}
        return {**named, **scope.parameters, **fields, **dict.fromkeys(TIMES, times), "@a": ages}

    def columns(self, times: Numbers) -> dict[str, Array]:
        """Return every column, by age on the last axis, at times that broadcast against it."""
        columns = self._read | self._lists
        zeros = np.zeros(len(columns["age"]))
        known = self.known(self._lists | self._read, times) | {"@a": columns["age"]}
        columns |= {name: evaluate(formula, known) + zeros for name, formula in self._formulas.items()}
        for name, column in columns.items():
            self.require_valid(name, column, columns["age"])
        defaults = dict.fromkeys((*SHARES, "discard_selectivity"), zeros)
        return defaults | {"price": zeros + 1, "catch_weight": columns["weight"]} | columns

    def formulas(self, names: Collection[str]) -> ColumnFormulas:
        """Return the columns for simulations in which the parameters of these names vary."""
        fixed = self.columns(0.0)
        varying = {*names, *TIMES}
        items = {name: each for name, each in self._items.items() if names_in(*each) & varying}
        formulas = {name: each for name, each in self._formulas.items() if names_in(each) & {*varying, *items}}
        if "weight" in {*items, *formulas} and "catch_weight" not in {*self._read, *self._spec.at_age}:
            del fixed["catch_weight"]
        known = {name: each for name, each in self.known(self._read | self._lists, 0.0).items() if name not in TIMES}
        return ColumnFormulas(fixed, items, formulas, known, self._names)

    def require_valid(self, name: str, column: Array, ages: Array, prefix: str | None = None) -> None:
        wrong = ~np.isfinite(column) | (column < 0) & (name != "price") | (column > 1) & (name in SHARES)
        if wrong.any():
            rule = "between 0 and 1" if name in SHARES else "a number, and not negative"
            age = np.broadcast_to(ages, column.shape)[wrong][0]
            key = (self._prefix if prefix is None else prefix) + name
            raise InputError(f"{key} at age {age:g} is {column[wrong][0]:g}; it must be {rule}")

    def stock(self, name: str, first_class: int) -> Stock:
        columns = self.columns(0.0)
        law = None
        if self._spec.recruitment is not None:
            key = f"{self._prefix}recruitment"
            formula = self._scope.term(key, self._spec.recruitment, ["ssb", *TIMES])
            law = Recruitment(key, formula, self._scope.parameters)
            if "ssb" in names_in(formula) and not columns["maturity"].any():
                raise InputError(f"{key} and limits.min_ssb need a maturity column")
            law.check(BIOMASSES)
        with located(self._subject) if self._prefix else nullcontext():
            if self.plus_group and columns["mortality"][-1] == 0:
                raise InputError("a plus group needs a mortality above zero")
            if law and self.ages[0] == 0 and columns["maturity"][0] > 0:
                raise InputError("with a recruitment law, fish of age 0 cannot be mature")
        classes = slice(first_class, first_class + len(self.ages))
        return Stock(name, self.ages, classes, columns.get("abundance"), self.plus_group, law)
