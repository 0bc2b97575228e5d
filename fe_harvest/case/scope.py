"""The names of a case, and the turning of its terms into expressions over them."""

import inspect
import math
import numbers
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import ConstantValue, Expr, Label, MultiIndex
from ufl.corealg.traversal import unique_post_traversal

from fe_harvest.analyses.policies import LAST
from fe_harvest.case.formula import parse
from fe_harvest.errors import InputError, suggestion
from fe_harvest.model.fishery import Measured, as_written
from fe_harvest.numerics.kernel import Symbol, evaluate, names_in, substitute, symbol
from fe_harvest.numerics.timeline import ELAPSED

#: Limits on a formula once its definitions are written out.
MOST_OPERATIONS = 5000
MOST_LEVELS = 100


class _Located(InputError):
    """An error whose message already starts with its key."""


@contextmanager
def located(key: str) -> Iterator[None]:
    try:
        yield
    except _Located:
        raise
    except InputError as error:
        raise _Located(f"{key}: {error}") from error.__cause__


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


class Scope:
    """`axes` are the built-in variables that exist here, such as x, a and t."""

    def __init__(self, parameters: Mapping[str, Any], definitions: Mapping[str, Any], axes: str = "") -> None:
        self.parameters: dict[str, float] = {}
        self.measured: dict[str, Measured] = {}
        #: Every term read so far, by key.
        self.terms: dict[str, Expr] = {}
        self.axes = axes
        self._owners: dict[str, str] = {}
        self._known: dict[str, Expr] = {}
        self._pending: dict[str, tuple[str, Any]] = {}
        self._open: list[str] = []
        self._built_in = dict.fromkeys(("pi", "π"), ufl.as_ufl(math.pi))
        for name, value in parameters.items():
            if isinstance(value, numbers.Real):
                self.declare("parameters", [name])
                self.parameters[name] = float(value)
            else:
                self._pending[self._claim("parameters", name)] = (f"parameters.{name}", value)
        self.define_all("definitions", definitions)

    def define_all(self, table: str, formulas: Mapping[str, Any]) -> None:
        """Take named formulas, which are written out wherever they are used."""
        for name, value in formulas.items():
            self._pending[self._claim(table, name)] = (f"{table}.{name}", value)

    def _claim(self, table: str, name: str) -> str:
        if not name or name.startswith("@") or not name.isprintable():
            raise InputError(f"{table}: {name!r} cannot be a name")
        if _normal(name) in self._owners:
            raise InputError(f"{table}.{name}: the name is already taken in [{self._owners[_normal(name)]}]")
        self._owners[_normal(name)] = table
        return _normal(name)

    def declare(self, table: str, names: Iterable[str]) -> None:
        for name in names:
            self._known[self._claim(table, name)] = symbol(name)

    def declare_noise(self, names: Iterable[str], is_random: bool) -> None:
        """A noise that `is_random` is a parameter whose value an analysis sets. Any other is 0."""
        for name in names:
            self.define("noise", name, symbol(name) if is_random else ufl.as_ufl(0.0))
            if is_random:
                self.parameters[name] = 0.0

    def define(self, table: str, name: str, expression: Expr) -> None:
        """Give a name its meaning, which no formula of the case states."""
        self._known[self._claim(table, name)] = expression

    def set_calendar(self, first_year: Any) -> float | None:
        """Read the calendar time of the start, and give `year` its meaning unless the case uses that name itself."""
        start = None if first_year is None else self.number("first_year", first_year)
        self._built_in["year"] = (start or 0.0) + symbol(ELAPSED)
        self.terms.pop("first_year", None)
        return start

    def refuse_shadowing(self, axes: str) -> None:
        """Names of axes that the model really has cannot mean anything else."""
        for axis in axes:
            if axis in self._owners:
                meaning = {"a": "age", "t": "time"}.get(axis, "a coordinate")
                raise InputError(
                    f"{self._owners[axis]}.{axis}: '{axis}' is {meaning} in this model; choose another name"
                )

    def resolve(self, written: str) -> Expr:
        name = _normal(written)
        if name in self._pending:
            if name in self._open:
                raise InputError(f"'{name}' is defined through itself: {' → '.join([*self._open, name])}")
            if len(self._open) > MOST_LEVELS:
                raise InputError(f"definitions are nested more than {MOST_LEVELS} deep")
            self._open.append(name)
            self._known[name] = self.read(*self._pending[name])
            self._open.pop()
            del self._pending[name]
        if name in self._known:
            return self._known[name]
        if len(name) == 1 and name in self.axes:
            return symbol(f"@{name}")
        if name in self._built_in:
            return self._built_in[name]
        if name.startswith("last_") and (earlier := name.removeprefix("last_")) in self._owners:
            now = self.resolve(earlier)
            changing = names_in(now) - {*self.parameters, *self.measured}
            return substitute(now, {each: symbol(LAST + each) for each in changing if not each.startswith("@")})
        raise InputError(
            f"unknown name '{written}'. {suggestion(name, {*self._owners, *self.axes, *self._built_in} - {'π'})}"
        )

    def knows(self, name: str) -> bool:
        """Return whether a name is taken. `year` is not, since a case's own name wins over it."""
        return _normal(name) in self._owners or name in (*self.axes, "pi", "π")

    def read(self, key: str, term: Any, resolve: Callable[[str], Expr] | None = None) -> Expr:
        """Read a number, a formula, a UFL expression, or a function of names that returns one."""
        with located(key):
            if isinstance(term, str):
                expression = parse(term, resolve or self.resolve)
            else:
                if callable(term) and not isinstance(term, Expr):
                    wanted = inspect.signature(term).parameters.values()
                    needed = [p.name for p in wanted if p.default is p.empty]
                    term = _called(term, [(resolve or self.resolve)(name) for name in needed])
                expression = self._from_ufl(term)
            _check_size(expression)
        return expression

    def term(self, key: str, term: Any, allowed: Iterable[str] = ()) -> Expr:
        """Read a term that may depend only on parameters and on `allowed`."""
        expression = self.read(key, term)
        allowed = {*allowed, *self.parameters}
        if "@x" in allowed:
            allowed |= {name for name, data in self.measured.items() if data.over_age is None}
        if "@a" in allowed:
            allowed |= {name for name, data in self.measured.items() if data.over_age is not None}
        if stray := sorted(names_in(expression) - allowed):
            may = ", ".join(sorted(map(as_written, allowed - set(self.parameters))))
            raise InputError(
                f"{key} cannot depend on '{as_written(stray[0])}'. It may use parameters"
                + (f" and: {may}" if may else " only")
            )
        self.terms[key] = expression
        return expression

    def number(self, key: str, term: Any, positive: bool = False) -> float:
        value = float(evaluate(self.term(key, term), self.parameters))
        if not math.isfinite(value) or (positive and value <= 0):
            raise InputError(f"{key} must be a {'positive' if positive else 'finite'} number, and is {value:g}")
        return value

    def finish(self) -> None:
        """Read the definitions that nothing used, so that their mistakes show too."""
        while self._pending:
            self.resolve(next(iter(self._pending)))

    def _from_ufl(self, term: Any) -> Expr:
        """Parts that live on the user's mesh become measured fields; the rest stays pointwise."""
        if isinstance(term, numbers.Real):
            return ufl.as_ufl(float(term))
        if not isinstance(term, Expr) or term.ufl_shape:
            raise InputError(f"expected a number or a scalar UFL expression, got {type(term).__name__}")

        def split(node: Expr) -> Expr:
            leaves = [n for n in unique_post_traversal(node) if n._ufl_is_terminal_]
            if all(isinstance(leaf, Symbol | ConstantValue | MultiIndex | Label) for leaf in leaves):
                return node
            is_scalar = not isinstance(node, ufl.classes.Condition) and not node.ufl_shape
            if is_scalar and not names_in(node):
                name = f"@field {len(self.measured)}"
                self.measured[name] = Measured(on_mesh=node)
                return symbol(name)
            return node._ufl_expr_reconstruct_(*map(split, node.ufl_operands))

        nodes = list(unique_post_traversal(term))
        if any(isinstance(n, ufl.classes.CompoundDerivative) and names_in(n) for n in nodes):
            raise InputError("a term cannot take a derivative in space of the stock or a control")
        return split(expand_indices(expand_derivatives(term)))


def _called(function: Callable[..., Any], symbols: list[Expr]) -> Any:
    try:
        return function(*symbols)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the function failed on UFL symbols ({error}). Use ufl.exp, ufl.ln, ufl.max_value and "
            "ufl.conditional in place of NumPy, math and `if`"
        ) from error


def _check_size(expression: Expr) -> None:
    """Refuse a formula that is too large. Shared definitions are not walked twice, which could take for ever."""
    sizes: dict[int, tuple[int, int]] = {}

    def measure(node: Expr) -> tuple[int, int]:
        if id(node) not in sizes:
            below = [measure(operand) for operand in node.ufl_operands]
            sizes[id(node)] = (1 + sum(n for n, _ in below), 1 + max((d for _, d in below), default=0))
        return sizes[id(node)]

    operations, levels = measure(expression)
    if operations > MOST_OPERATIONS or levels > MOST_LEVELS:
        raise InputError(
            f"with its definitions written out the formula has {operations} operations in {levels} "
            f"levels; the limits are {MOST_OPERATIONS} and {MOST_LEVELS}"
        )
