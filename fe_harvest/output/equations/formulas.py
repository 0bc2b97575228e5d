"""A case's formulas as UFL and back, so that the report can differentiate them as the solver does."""

import math

from ufl import classes

from fe_harvest.case.formula import parse
from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import Expr, Symbol, symbol
from fe_harvest.output.stated_case import StatedCase, Term

#: Nobody reads a longer derivative.
_LONGEST = 600
_FUNCTIONS = {
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "ln",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Tanh: "tanh",
    classes.Abs: "abs",
    classes.MinValue: "min",
    classes.MaxValue: "max",
}
_RELATIONS = {classes.LT: "<", classes.LE: "<=", classes.GT: ">", classes.GE: ">=", classes.EQ: "==", classes.NE: "!="}

#: A number, and further factors as text.
type _Product = tuple[float, list[str]]


class Unwritable(Exception):
    """A term was given from Python, or its derivative is too long or has no form in a case's formulas."""


class Formulas:
    """A case's formulas with their definitions written out."""

    def __init__(self, case: StatedCase) -> None:
        self._definitions = case.get("definitions", {})
        self._known = dict[str, Expr]()

    def _resolve(self, name: str) -> Expr:
        if name in self._definitions and name not in self._known:
            self._known[name] = self.read(self._definitions[name])
        return self._known.get(name, symbol(name))

    def read(self, term: Term) -> Expr:
        try:
            return parse(str(term), self._resolve)
        except InputError as error:
            raise Unwritable from error


def written(expression: Expr) -> str:
    """Write it as a formula of a case, with the positive terms first."""
    return _joined(_terms(expression))


def _joined(terms: list[_Product]) -> str:
    text = ""
    for scale, factors in sorted(terms, key=lambda term: term[0] < 0):
        number = [] if abs(scale) == 1 and factors else [f"{abs(scale):.12g}"]
        text += f" {'+-'[scale < 0]} {' * '.join(number + factors)}"
    if len(text) > _LONGEST:
        raise Unwritable
    return text.removeprefix(" +").strip() or "0"


def _terms(expression: Expr) -> list[_Product]:
    """Return the terms, of which those that differ in the number only are added up."""
    if isinstance(expression, Symbol):
        return [(1.0, [expression.name])]
    if isinstance(expression, classes.Sum):
        scales: dict[tuple[str, ...], float] = {}
        for scale, factors in (term for operand in expression.ufl_operands for term in _terms(operand)):
            scales[tuple(factors)] = scales.get(tuple(factors), 0.0) + scale
        return [(scale, list(factors)) for factors, scale in scales.items() if scale]
    if isinstance(expression, classes.ScalarValue | classes.Zero):
        return [(float(expression), [])]
    if isinstance(expression, classes.Product):
        parts = [_one_term(operand) for operand in expression.ufl_operands]
        factors = sorted((factor for _, each in parts for factor in each), key=lambda text: not text.isidentifier())
        return [(math.prod(scale for scale, _ in parts), factors)]
    if isinstance(expression, classes.Division):
        scale, above = _one_term(expression.ufl_operands[0])
        below = written(expression.ufl_operands[1])
        return [(scale, [f"({' * '.join(above) or 1} / ({below}))"])]
    if isinstance(expression, classes.Conditional):
        condition, *branches = expression.ufl_operands
        holds = _factor(condition)
        sides = zip((holds, f"(1 - {holds})"), map(_one_term, branches), strict=True)
        return [(scale, [side, *factors]) for side, (scale, factors) in sides if scale]
    if isinstance(expression, classes.Variable | classes.Real | classes.Conj):
        return _terms(expression.ufl_operands[0])
    return [(1.0, [_factor(expression)])]


def _one_term(expression: Expr) -> _Product:
    terms = _terms(expression)
    return terms[0] if len(terms) == 1 else (1.0, [f"({_joined(terms)})"])


def _factor(expression: Expr) -> str:
    kind = type(expression)
    operands = expression.ufl_operands
    if kind in _FUNCTIONS:
        return f"{_FUNCTIONS[kind]}({', '.join(map(written, operands))})"
    if kind in _RELATIONS:
        return f"({f' {_RELATIONS[kind]} '.join(map(written, operands))})"
    if kind is classes.Power:
        return f"({written(operands[0])})^({written(operands[1])})"
    raise Unwritable
