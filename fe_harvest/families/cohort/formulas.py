"""The formulas of a cohort case, with their derivatives: recruitment, and those in a year's results."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import (
    Expr,
    Kernel,
    Numbers,
    SparseKernel,
    Values,
    absolute,
    derivative,
    evaluate,
    names_in,
    rewrite,
    switch_of,
    symbol,
)
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import LONG_RUN, TIMES

#: A root's derivative at zero is infinite. It is taken here instead, where it is steep and points the same way.
_NEAR_ZERO = 1e-12
#: The least biomass that a formula sees, so that it may divide by one that has underflowed. Its square is a float.
_LEAST_BIOMASS = 1e-150


def _off_zero(x: Numbers) -> Array:
    return np.where(x == 0, _NEAR_ZERO, x)


def _is_kink(node: Expr, variables: Collection[str]) -> bool:
    return isinstance(node, classes.Abs | classes.MinValue | classes.MaxValue) and bool(names_in(node) & {*variables})


def has_kinks(formula: Expr, variables: Collection[str]) -> bool:
    return any(_is_kink(node, variables) for node in unique_post_traversal(ufl.as_ufl(formula)))


def rounded(formula: Expr, variables: Collection[str], share: float) -> Expr:
    """Round each kink by a parabola, over this share of the variables' levels to either side of it."""

    def rule(node: Expr) -> Expr:
        if not _is_kink(node, variables) or (switch := switch_of(node)) is None:
            return node
        excess, (below, above) = switch
        width = share * sum(absolute(derivative(excess, name) * symbol(name)) for name in variables) + _LEAST_BIOMASS
        blend = ufl.max_value(0, ufl.min_value(1, (1 + excess / width) / 2))
        slope = {classes.Abs: 2, classes.MaxValue: 1, classes.MinValue: -1}[type(node)]
        return ufl.conditional(ufl.gt(excess, width), above, below + slope * width * blend**2)

    return rewrite(formula, rule)


class Recruitment:
    """Recruits as a function of the spawning biomass, and of the year in which they are spawned."""

    def __init__(self, key: str, formula: Expr, parameters: Mapping[str, Numbers]) -> None:
        self.key = key
        self._parameters = dict(parameters)
        self._value = Kernel([formula])
        self._derivative = Kernel([derivative(formula, "ssb")])
        self.formula = formula
        self.has_kinks = has_kinks(formula, ["ssb"])

    def rounded(self, share: float) -> "Recruitment":
        return Recruitment(self.key, rounded(self.formula, ["ssb"], share), self._parameters)

    def template(self) -> tuple[Expr, list[float]]:
        """Return the formula with a numbered symbol for each of its numbers and parameters, and their values."""
        numbers: list[float] = []

        def general(node: Expr) -> Expr:
            if isinstance(node, classes.RealValue) or getattr(node, "name", None) in self._parameters:
                numbers.append(float(evaluate(node, self._parameters)))
                return symbol(f"@number {len(numbers)}")
            return node

        return rewrite(self.formula, general), numbers

    def _values(self, ssb: Numbers, time: Numbers) -> Values:
        return {**self._parameters, "ssb": ssb, TIMES[0]: time, TIMES[1]: time}

    def __call__(self, ssb: Numbers, time: Numbers = LONG_RUN) -> Numbers:
        return self._value(self._values(ssb, time))[0] + 0 * ssb

    def derivative(self, ssb: Numbers, time: Numbers) -> Numbers:
        return self._derivative(self._values(_off_zero(ssb), time))[0] + 0 * ssb

    def check(self, ssb: Array) -> None:
        wrong = np.isnan(self(ssb, 0.0))
        if wrong.any():
            raise InputError(f"{self.key} is not a number (NaN) at ssb = {ssb[np.argmax(wrong)]:.6g}")


def grouped(laws: Mapping[int, Recruitment]) -> list[tuple[Array, Recruitment]]:
    """Return the stocks whose laws differ only in their numbers, each group with one law for a row of its biomasses."""
    members: dict[Expr, dict[int, list[float]]] = {}
    for stock, law in laws.items():
        template, numbers = law.template()
        members.setdefault(template, {})[stock] = numbers
    groups = []
    for template, stocks in members.items():
        first = laws[next(iter(stocks))]
        columns = {f"@number {i}": column for i, column in enumerate(np.transpose(list(stocks.values())), 1)}
        groups.append((np.array(list(stocks)), Recruitment(first.key, template, columns) if len(stocks) > 1 else first))
    return groups


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The names that formulas in a year's results may use."""

    parameters: Mapping[str, float]
    #: For each variable, the weights with which the results sum to it.
    rows: Mapping[str, Array]
    #: The variables that are biomasses.
    biomasses: Collection[str]
    #: The case's formulas by key, to name one that goes wrong.
    terms: Mapping[str, Expr]


class YearlyFormulas:
    """Some formulas in a year's results and its time. Their values make the last axis."""

    def __init__(self, formulas: Sequence[Expr], vocabulary: Vocabulary) -> None:
        self.count = len(formulas)
        self._formulas = formulas
        self._vocabulary = vocabulary
        self._names = sorted(names_in(*formulas) & set(vocabulary.rows))
        width = len(next(iter(vocabulary.rows.values())))
        self._rows = np.reshape([vocabulary.rows[name] for name in self._names], (-1, width))
        self._least = np.array([_LEAST_BIOMASS if name in vocabulary.biomasses else -np.inf for name in self._names])
        self._values = Kernel(formulas)

    @functools.cached_property
    def _derivatives(self) -> SparseKernel:
        return SparseKernel.jacobian(self._formulas, self._names)

    def _known(self, variables: Array, times: Numbers) -> Values:
        named = {name: variables[..., i] for i, name in enumerate(self._names)}
        return {**self._vocabulary.parameters, **dict.fromkeys(TIMES, times), **named}

    def __call__(self, results: Array, times: Numbers) -> Array:
        known = self._known(np.maximum(results @ self._rows.T, self._least), times)
        values = np.empty((*results.shape[:-1], self.count))
        for i, value in enumerate(self._values(known)):
            values[..., i] = value
        if np.isnan(values).any():
            self._refuse(known)
        return values

    def gradient(self, results: Array, times: Numbers) -> Array:
        """Return the derivatives in the results, shaped (…, formula, result)."""
        known = self._known(_off_zero(np.maximum(results @ self._rows.T, self._least)), times)
        by_variable = np.zeros((*results.shape[:-1], self.count, len(self._names)))
        for (formula, variable), value in self._derivatives(known).items():
            by_variable[..., formula, variable] = value
        if np.isnan(by_variable).any():
            self._refuse(known)
        return by_variable @ self._rows

    def _refuse(self, known: Values) -> None:
        """Name the formula of the case that is no number, or whose derivative is none."""
        terms = {key: term for key, term in self._vocabulary.terms.items() if names_in(term) <= set(known)}
        for key, term in terms.items():
            used = sorted(names_in(term) - set(self._vocabulary.parameters))
            slopes = {f"the derivative of {key} in {name}": derivative(term, name) for name in used}
            for what, formula in {key: term, **slopes}.items():
                wrong, *values = np.broadcast_arrays(np.isnan(evaluate(formula, known)), *(known[n] for n in used))
                if wrong.any():
                    names = ("t" if name in TIMES else name for name in used)
                    place = (f"{name} = {value[wrong][0]:.6g}" for name, value in zip(names, values, strict=True))
                    raise InputError(f"{what} is not a number (NaN) at {', '.join(place)}")
        raise InputError("the profit or a limit is not a number (NaN): a formula may be infinite")
