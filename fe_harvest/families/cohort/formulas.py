"""The two formulas of a cohort case, recruitment and cost, with their derivatives."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import (
    Expr,
    Kernel,
    Numbers,
    Values,
    absolute,
    derivative,
    names_in,
    rewrite,
    switch_of,
    symbol,
)
from fe_harvest.numerics.parallel import Array

#: A root's derivative at zero is infinite. It is taken here instead, where it is steep and points the same way.
_NEAR_ZERO = 1e-12
#: The least biomass that a cost sees, so that it may divide by one that has underflowed. Its square is still a float.
_LEAST_BIOMASS = 1e-150

#: The field of `Year` that each name in a cost stands for. A Python function cannot call its argument `yield`.
COST_VARIABLES = {
    "effort": "effort",
    "yield": "catch",
    "catch": "catch",
    "revenue": "revenue",
    "ssb": "ssb",
    "biomass": "biomass",
}


class Year(NamedTuple):
    """What a year's cost may depend on, or the cost's derivative in each of these."""

    effort: Numbers
    #: The landed weight, and what it sells for.
    catch: Numbers
    revenue: Numbers
    #: The weight of the spawners when they spawn, and of all fish at the start of the year.
    ssb: Numbers
    biomass: Numbers


def _off_zero(x: Numbers) -> Array:
    return np.where(x == 0, _NEAR_ZERO, x)


def _is_kink(node: Expr, variables: Collection[str]) -> bool:
    return isinstance(node, classes.Abs | classes.MinValue | classes.MaxValue) and bool(names_in(node) & {*variables})


def _has_kinks(formula: Expr, variables: Collection[str]) -> bool:
    return any(_is_kink(node, variables) for node in unique_post_traversal(ufl.as_ufl(formula)))


def _rounded(formula: Expr, variables: Collection[str], share: float) -> Expr:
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
    """Recruits as a function of the spawning biomass."""

    def __init__(self, formula: Expr, parameters: Mapping[str, float]) -> None:
        self._parameters = dict(parameters)
        self._value = Kernel([formula])
        self._derivative = Kernel([derivative(formula, "ssb")])
        self._formula = formula
        self.has_kinks = _has_kinks(formula, ["ssb"])

    def rounded(self, share: float) -> "Recruitment":
        return Recruitment(_rounded(self._formula, ["ssb"], share), self._parameters)

    def __call__(self, ssb: Numbers) -> Numbers:
        return self._value({**self._parameters, "ssb": ssb})[0] + 0 * ssb

    def derivative(self, ssb: Numbers) -> Numbers:
        return self._derivative({**self._parameters, "ssb": _off_zero(ssb)})[0] + 0 * ssb

    def check(self, ssb: Array) -> None:
        wrong = np.isnan(self(ssb))
        if wrong.any():
            raise InputError(f"recruitment is not a number (NaN) at ssb = {ssb[np.argmax(wrong)]:.6g}")


class Cost:
    """A year's cost. A name that is a parameter stays one, even if it is among `COST_VARIABLES`."""

    def __init__(self, formula: Expr, parameters: Mapping[str, float]) -> None:
        self._parameters = dict(parameters)
        self._fields = {name: COST_VARIABLES[name] for name in sorted(names_in(formula) - set(parameters))}
        self._value = Kernel([formula])
        self._derivatives = Kernel([derivative(formula, name) for name in self._fields])
        #: The fields of `Year` that it depends on.
        self.uses = set(self._fields.values())
        self.uses_stock = bool(self.uses - {"effort"})
        self._formula = formula
        self.has_kinks = _has_kinks(formula, self._fields)

    def rounded(self, share: float) -> "Cost":
        return Cost(_rounded(self._formula, self._fields, share), self._parameters)

    def _variables(self, year: Year) -> Values:
        if self.uses_stock:
            ssb = np.maximum(year.ssb, _LEAST_BIOMASS)
            biomass = np.maximum(year.biomass, _LEAST_BIOMASS)
            year = year._replace(ssb=ssb, biomass=biomass)
        return {name: getattr(year, field) for name, field in self._fields.items()}

    def __call__(self, year: Year) -> Numbers:
        variables = self._variables(year)
        cost = self._value(self._parameters | variables)[0] + 0 * year.effort
        if self.uses_stock:
            _require_numbers("cost", cost, variables)
        return cost

    def gradient(self, year: Year) -> Year:
        variables = {name: _off_zero(value) for name, value in self._variables(year).items()}
        gradient = {field: np.zeros(np.shape(year.effort)) for field in Year._fields}
        for name, part in zip(self._fields, self._derivatives(self._parameters | variables), strict=True):
            if self.uses_stock:
                _require_numbers(f"the derivative of cost in {name}", part, variables)
            gradient[self._fields[name]] = gradient[self._fields[name]] + part
        return Year(**gradient)

    def of_effort(self, effort: Numbers) -> Numbers:
        """Return the cost of an effort, for a cost that does not use the stock."""
        assert not self.uses_stock
        return self(Year(effort, 0.0, 0.0, 0.0, 0.0))

    def check(self, efforts: Array) -> None:
        """A cost that uses the stock is checked whenever it is evaluated, since the stock's range is not known."""
        if not self.uses_stock:
            _require_numbers("cost", self.of_effort(efforts), {"effort": efforts})


def _require_numbers(what: str, result: Numbers, variables: Values) -> None:
    if np.isnan(result).any():
        wrong, *values = np.broadcast_arrays(np.isnan(result), *variables.values())
        place = (f"{name} = {value[wrong][0]:.6g}" for name, value in zip(variables, values, strict=True))
        raise InputError(f"{what} is not a number (NaN) at {', '.join(place)}")
