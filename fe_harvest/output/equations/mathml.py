"""Formulas as MathML, which browsers typeset without a script or a network.

A sum is kept as a list of signed terms, since a browser breaks a line only between two `math` elements.
"""

import ast
import re
import unicodedata
from typing import NamedTuple

from markupsafe import Markup

from fe_harvest.case.formula import NAME, TYPOGRAPHY
from fe_harvest.output.stated_case import Term

_ATOM = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME}")
_RELATIONS = {ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠"}
#: Names that are spelt-out Greek letters are shown as such. λ is kept for the shadow price, and ν looks like v.
_GREEK = {unicodedata.name(letter).split()[-1].lower(): letter for letter in "αβγδεζηθκμξπρστφχψω"}


class Signed(NamedTuple):
    is_negative: bool
    math: Markup


type Sum = list[Signed]


def element(tag: str, *children: str) -> Markup:
    """Children that are no `Markup` are escaped."""
    return Markup("<{0}>{1}</{0}>").format(tag, Markup().join(children))


def row(*parts: Markup) -> Markup:
    return element("mrow", *parts)


def sign(text: str) -> Markup:
    return Markup('<mo form="infix">{}</mo>').format(text)


def upright(text: str) -> Markup:
    return Markup('<mi mathvariant="normal">{}</mi>').format(text)


def words(text: str) -> Markup:
    return element("mtext", text.replace(" ", "\N{NO-BREAK SPACE}"))


def name(text: str) -> Markup:
    return element("mi", _GREEK.get(text, text))


def indexed(letter: str, index: str) -> Markup:
    return element("msub", element("mi", letter), name(index))


def fenced(inner: Markup, fences: str = "()") -> Markup:
    # Without a font for mathematics, brackets that may stretch come out far too tall.
    fence = Markup("<mo>{}</mo>" if "<mfrac>" in inner else '<mo stretchy="false">{}</mo>')
    return row(fence.format(fences[0]), inner, fence.format(fences[1]))


def partial(of: Markup, by: str) -> Markup:
    return element("mfrac", row(upright("∂"), of), row(upright("∂"), name(by)))


def product(*factors: Markup) -> Markup:
    return row(element("mo", "⋅").join(factors))


def negated(terms: Sum) -> Sum:
    return [Signed(not term.is_negative, term.math) for term in terms]


def pieces(terms: Sum) -> list[Markup]:
    """Return each term with the sign before it."""
    if not terms:
        return [element("mn", "0")]
    first, *others = terms
    lead = row(element("mo", "−"), first.math) if first.is_negative else first.math
    return [lead, *(sign("+−"[term.is_negative]) + term.math for term in others)]


def whole(terms: Sum) -> Markup:
    return row(*pieces(terms))


def as_factor(terms: Sum) -> Markup:
    return terms[0].math if len(terms) == 1 and not terms[0].is_negative else fenced(whole(terms))


def times(terms: Sum, *factors: Markup) -> Sum:
    """Return a sum times further factors, as one term or none."""
    if len(terms) != 1:
        return [Signed(False, product(as_factor(terms), *factors))] if terms else []
    is_one = terms[0].math == element("mn", "1")
    return [Signed(terms[0].is_negative, product(*[terms[0].math] * (not is_one), *factors))]


def terms_of(formula: Term) -> Sum:
    """Return the terms in the order in which they were written.

    What is no formula, as a function from Python is, stays text.
    """
    atoms: list[str] = []

    def stand_in(atom: re.Match[str]) -> str:
        # A case's names may be keywords of Python, and its numbers may start with a zero.
        atoms.append(atom[0])
        return f" _{len(atoms) - 1} "

    text = _ATOM.sub(stand_in, str(formula).translate(TYPOGRAPHY)).replace("^", "**")
    try:
        found = _Typesetter(atoms).terms(ast.parse(" ".join(text.split()), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return [Signed(False, words(str(formula)))]
    return [term for term in found if term.math != element("mn", "0")]


def formula(term: Term) -> Markup:
    return whole(terms_of(term))


class _Typesetter:
    def __init__(self, atoms: list[str]) -> None:
        self.atoms = atoms

    def terms(self, node: ast.expr) -> Sum:
        match node:
            case ast.BinOp(left, ast.Add(), right):
                return self.terms(left) + self.terms(right)
            case ast.BinOp(left, ast.Sub(), right):
                return [*self.terms(left), Signed(True, as_factor(self.terms(right)))]
            case ast.UnaryOp(ast.USub(), operand):
                return [Signed(True, as_factor(self.terms(operand)))]
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.terms(operand)
            case ast.BinOp(left, ast.Mult(), right):
                lead = self.terms(left)
                is_negative, first = lead[0] if len(lead) == 1 else (False, as_factor(lead))
                return [Signed(is_negative, product(first, as_factor(self.terms(right))))]
        return [Signed(False, self.single(node))]

    def single(self, node: ast.expr) -> Markup:
        match node:
            case ast.Name(stand_in):
                return self.atom(self.atoms[int(stand_in[1:])])
            case ast.BinOp(left, ast.Div(), right):
                return element("mfrac", whole(self.terms(left)), whole(self.terms(right)))
            case ast.BinOp(left, ast.Pow(), right):
                base = whole(self.terms(left))
                is_plain = isinstance(left, ast.Name) and "<msup>" not in base
                return element("msup", base if is_plain else fenced(base), whole(self.terms(right)))
            case ast.Compare(left, relations, others) if all(type(each) in _RELATIONS for each in relations):
                links = zip(relations, others, strict=True)
                chain = (sign(_RELATIONS[type(relation)]) + whole(self.terms(other)) for relation, other in links)
                return fenced(row(whole(self.terms(left)), *chain), "[]")
            case ast.Call(ast.Name(stand_in), arguments, []):
                function = self.atoms[int(stand_in[1:])]
                inner = row(element("mo", ",").join(whole(self.terms(argument)) for argument in arguments))
                if function in ("sqrt", "abs"):
                    return element("msqrt", inner) if function == "sqrt" else fenced(inner, "||")
                return row(element("mi", function), fenced(inner))
        raise ValueError("no formula")

    @staticmethod
    def atom(text: str) -> Markup:
        if text[0] not in "0123456789.":
            return name(text)
        digits, _, exponent = text.lower().partition("e")
        mantissa = element("mn", digits.removesuffix(".0"))
        if not exponent:
            return mantissa
        power = element("msup", element("mn", "10"), element("mn", str(int(exponent)).replace("-", "−")))
        return power if float(digits) == 1 else product(mantissa, power)
