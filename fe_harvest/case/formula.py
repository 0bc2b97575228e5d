"""The one parser of formulas. It builds UFL expressions and never runs anything."""

import functools
import math
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.classes import RealValue, Zero

from fe_harvest.errors import InputError, suggestion
from fe_harvest.numerics.kernel import Expr, absolute

LONGEST = 4000
DEEPEST = 40

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^()<>,]))"
)
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_COMPARISONS = {
    "<": (operator.lt, ufl.lt),
    "<=": (operator.le, ufl.le),
    ">": (operator.gt, ufl.gt),
    ">=": (operator.ge, ufl.ge),
    "==": (operator.eq, ufl.eq),
    "!=": (operator.ne, ufl.ne),
}


def _tanh(x: Expr) -> Expr:
    # UFL's derivative of tanh overflows for large arguments, where tanh is ±1 to rounding.
    return ufl.tanh(ufl.max_value(-40, ufl.min_value(40, x)))


FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "exp": (np.exp, ufl.exp),
    "ln": (np.log, ufl.ln),
    "log": (np.log, ufl.ln),
    "sqrt": (np.sqrt, ufl.sqrt),
    "sin": (np.sin, ufl.sin),
    "cos": (np.cos, ufl.cos),
    "tanh": (np.tanh, _tanh),
    "abs": (np.abs, absolute),
    "min": (np.minimum, ufl.min_value),
    "max": (np.maximum, ufl.max_value),
}


def parse(text: str, resolve: Callable[[str], Expr]) -> Expr:
    """Return the expression of `text`, with each name replaced by what `resolve` gives for it."""
    if len(text) > LONGEST:
        raise InputError(f"the formula is longer than {LONGEST} characters: split it into definitions")
    parser = _Parser(text.translate(TYPOGRAPHY).strip(), resolve)
    expression = parser.comparison()
    if parser.kind != "end":
        hint = {",": " (decimals take a point)", ")": ""}.get(parser.token, " (is a * missing?)")
        raise parser.unexpected(hint)
    return ufl.as_ufl(expression)


def _apply(numeric: Callable[..., Any], symbolic: Callable[..., Any], *operands: Expr) -> Expr:
    """Numbers are folded in floating point, so that no power can take long."""
    operands = tuple(float(o) if isinstance(o, RealValue | Zero) else o for o in operands)
    if not all(isinstance(operand, float) for operand in operands):
        try:
            return symbolic(*operands)
        except (ValueError, ZeroDivisionError, TypeError) as error:
            raise InputError("the formula divides by zero, or raises zero to a variable power") from error
    with np.errstate(all="ignore"):
        value = float(numeric(*map(np.float64, operands)))
    if not math.isfinite(value):
        raise InputError("a constant part of the formula is infinite or not a number")
    return value


def _combine(action: Callable[..., Any], operands: list[Expr], symbolic: Any = None) -> Expr:
    """Combine the terms as a balanced tree, so that a long sum is not a deep one."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    left, right = (_combine(action, side, symbolic) for side in (operands[:half], operands[half:]))
    return _apply(action, symbolic or action, left, right)


def _indicator(condition: Callable[..., Any], left: Expr, right: Expr) -> Expr:
    return ufl.conditional(condition(left, right), 1.0, 0.0)


class _Parser:
    def __init__(self, text: str, resolve: Callable[[str], Expr]) -> None:
        self.text = text
        self.resolve = resolve
        self.end = self.start = self.depth = 0
        self.kind = self.token = ""
        self.advance()

    def advance(self) -> str:
        taken = self.token
        match = _TOKEN.match(self.text, self.end)
        if match and match.lastgroup:
            self.kind = match.lastgroup
            self.token = match[match.lastgroup]
            self.start = match.start(self.kind)
            self.end = match.end()
        elif rest := self.text[self.end :].lstrip():
            self.start = len(self.text) - len(rest)
            self.kind = "sign"
            self.token = rest[0]
            raise self.unexpected()
        else:
            self.kind = "end"
            self.token = ""
        return taken

    def unexpected(self, hint: str = "") -> InputError:
        if self.kind == "end":
            return InputError(f"the formula ends too early{hint}")
        return InputError(f"unexpected {self.token!r} at character {self.start + 1} of the formula{hint}")

    def comparison(self) -> Expr:
        left = self.sum()
        holds = []
        while self.token in _COMPARISONS:
            numeric, condition = _COMPARISONS[self.advance()]
            right = self.sum()
            holds.append(_apply(numeric, functools.partial(_indicator, condition), left, right))
            left = right
        return _combine(operator.mul, holds) if holds else left

    def sum(self) -> Expr:
        terms = [self.product()]
        while self.token in ("+", "-"):
            negative = self.advance() == "-"
            terms.append(-self.product() if negative else self.product())
        return _combine(operator.add, terms)

    def product(self) -> Expr:
        factors: dict[str, list[Expr]] = {"*": [self.signed()], "/": []}
        while self.token in factors:
            factors[self.advance()].append(self.signed())
        sides = [_combine(operator.mul, side) for side in factors.values() if side]
        return _combine(operator.truediv, sides)

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > DEEPEST:
            raise InputError(f"the formula is nested more than {DEEPEST} deep")
        if self.token in ("+", "-"):
            value = -self.signed() if self.advance() == "-" else self.signed()
        else:
            value = self.atom()
            if self.token in ("^", "**"):
                self.advance()
                value = _apply(operator.pow, operator.pow, value, self.signed())
        self.depth -= 1
        return value

    def atom(self) -> Expr:
        if self.kind == "number":
            return _apply(float, float, float(self.advance()))
        if self.kind == "name":
            name = self.advance()
            return self.call(name) if self.token == "(" else self.resolve(name)
        if self.token != "(":
            raise self.unexpected()
        self.advance()
        value = self.comparison()
        self.close()
        return value

    def call(self, name: str) -> Expr:
        if name not in FUNCTIONS:
            raise InputError(f"there is no function '{name}'. {suggestion(name, FUNCTIONS)}")
        self.advance()
        arguments = [self.comparison()]
        while self.token == ",":
            self.advance()
            arguments.append(self.comparison())
        self.close()
        numeric, symbolic = FUNCTIONS[name]
        takes_many = name in ("min", "max")
        if takes_many != (len(arguments) > 1):
            raise InputError(f"{name} takes {'two or more arguments' if takes_many else 'one argument'}")
        return _combine(numeric, arguments, symbolic) if takes_many else _apply(numeric, symbolic, *arguments)

    def close(self) -> None:
        if self.token != ")":
            raise self.unexpected(": a ) is missing")
        self.advance()
