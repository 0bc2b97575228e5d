"""An age model's formulas, sorted into what one time step needs."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import autograd.numpy as anp
import numpy as np
import ufl
from autograd.extend import defvjp, primitive
from autograd.numpy.numpy_vjps import unbroadcast_f

from fe_harvest.model import Control, Species
from fe_harvest.numerics.kernel import ZERO, Expr, Kernel, derivative, is_zero, names_in, rewrite, substitute, symbol

#: Symbols: the width over which a knife edge is averaged, a stock of nothing, and next to nothing.
WIDTH, NOTHING, TRACE = "@width", "@nothing", "@trace"


@primitive
def _power(base: Any, exponent: Any) -> Any:
    return base**exponent


def _power_slope(base: Any, exponent: Any) -> Any:
    # A root's slope at zero is infinite. A steep one points the same way and keeps sums finite.
    return exponent * anp.where(base == 0, 1e-12, base) ** (exponent - 1)


defvjp(
    _power,
    lambda _, base, exponent: unbroadcast_f(base, lambda g: g * _power_slope(base, exponent)),
    lambda result, base, exponent: unbroadcast_f(exponent, lambda g: g * result * anp.log(anp.where(base, base, 1.0))),
)
#: NumPy's functions for kernels, such that autograd can follow them.
TRACED = SimpleNamespace(**{**vars(anp), "power": _power, "sqrt": lambda x: _power(x, 0.5)})


def share_of(control: str) -> str:
    """The symbol for how much of a node's water a control acts on."""
    return f"@share {control}"


def averaged(expression: Expr, variable: set[str]) -> Expr:
    """Replace each knife edge in age by the share of a step that a cohort spends beyond it."""

    def rule(node: Expr) -> Expr:
        if not isinstance(node, ufl.classes.Conditional):
            return node
        condition, true, false = node.ufl_operands
        used = names_in(condition)
        kinds = (ufl.classes.GT, ufl.classes.GE, ufl.classes.LT, ufl.classes.LE)
        if "@a" not in used or used & variable or not isinstance(condition, kinds):
            return node
        left, right = condition.ufl_operands
        beyond = left - right if isinstance(condition, kinds[:2]) else right - left
        z = beyond / (abs(derivative(beyond, "@a")) * symbol(WIDTH) + 1e-150)
        z = ufl.max_value(-1.0, ufl.min_value(1.0, z))
        share = 0.5 + z - z * abs(z) / 2
        return share * true + (1 - share) * false

    return rewrite(expression, rule)


@dataclass(frozen=True)
class Removal:
    """One control's removal of one species."""

    control: Control
    species: str
    expression: Expr

    @functools.cached_property
    def regardless(self) -> Expr:
        """The part that does not fall with the stock: a rate, as opposed to an effort."""
        return substitute(self.expression, {self.species: symbol(NOTHING)})

    def hazard(self, is_rate: bool) -> Expr:
        """The rest, for each individual."""
        slope = derivative(self.expression, self.species)
        if self.species not in names_in(slope):
            return slope
        stock = ufl.max_value(symbol(self.species), symbol(TRACE))
        rest = substitute(self.expression, {self.species: stock}) - (self.regardless if is_rate else ZERO)
        return rest / stock


class Terms:
    def __init__(
        self,
        species: tuple[Species, ...],
        controls: tuple[Control, ...],
        totals: Mapping[str, Expr],
        probe: Mapping[str, Any],
    ) -> None:
        """`probe` gives every symbol a typical value, to tell rates from efforts."""
        names = [s.name for s in species]
        variable = {*names, *totals, *(c.name for c in controls)}

        def placed(control: Control, term: Expr) -> Expr:
            term = averaged(term, variable)
            return term if control.on == "domain" else symbol(share_of(control.name)) * term

        removals = [Removal(c, s, placed(c, term)) for c in controls for s, term in c.removal.items()]
        self.rate_removals = [r for r in removals if np.any(np.abs(Kernel([r.regardless])(probe)[0]) > 0)]
        rates = []
        for s in species:
            hazards = (r.hazard(r in self.rate_removals) for r in removals if r.species == s.name)
            takes = (r.regardless for r in self.rate_removals if r.species == s.name)
            rates += [averaged(s.mortality, variable), sum(hazards, ZERO), sum(takes, ZERO)]
        #: Mortality, hazard and take of each species in turn.
        self.rates = Kernel(rates)
        self.takes = Kernel(rates[2::3])
        self.has_take = [not is_zero(take) for take in rates[2::3]]
        #: The rates are taken at mid-step, so the values that they use are the step's unknowns.
        self.unknown_totals = [name for name in totals if name in names_in(*rates)]
        self.unknown_stocks = [name for name in names if name in names_in(*rates)]

        self.totals = Kernel([averaged(term, variable) for term in totals.values()])
        self.births = Kernel([averaged(s.fertility, variable) * symbol(s.name) for s in species])
        self.stocking = Kernel([sum((placed(c, c.stocking.get(n, ZERO)) for c in controls), ZERO) for n in names])
        profit = sum((placed(c, c.profit) for c in controls), ZERO)
        cost = sum((placed(c, c.cost) for c in controls), ZERO)
        self.money = Kernel([profit, cost])
        self.curvatures = Kernel(
            [derivative(derivative(term, c.name), c.name) for c in controls for term in (profit, cost)]
        )
        self.margins = {
            r.control.name: Kernel([derivative(profit, r.control.name), derivative(r.regardless, r.control.name)])
            for r in self.rate_removals
        }
        declared = [t for c in controls for t in (c.profit, c.cost, *c.removal.values(), *c.stocking.values())]
        #: Controls in which everything is linear: their optimum is on or off wherever it is not singular.
        self.linear = {c.name for c in controls if all(c.name not in names_in(derivative(t, c.name)) for t in declared)}
