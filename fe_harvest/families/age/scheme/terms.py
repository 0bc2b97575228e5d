"""The lowered weak form, as kernels for what one time step needs."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import numpy as np
import ufl

from fe_harvest.families.age.scheme.lowered import PROFIT, Integrand, lower
from fe_harvest.model.fishery import Control, Limit, Model, Share
from fe_harvest.model.restating.formulas import totals_following
from fe_harvest.model.spatial_form import share
from fe_harvest.numerics.kernel import (
    ZERO,
    Expr,
    Kernel,
    Numbers,
    Values,
    comparisons_in,
    derivative,
    is_zero,
    names_in,
    rewrite,
    substitute,
    symbol,
)
from fe_harvest.numerics.timeline import TIMES
from fe_harvest.numerics.tracing import TRACED

#: Symbols: the width over which a knife edge is averaged, a stock of nothing, and next to nothing.
WIDTH = "@width"
NOTHING = "@nothing"
TRACE = "@trace"
#: A symbol that is 1 where a cell's fish age during a time step, and 0 on the graded cells of a steady state.
SHEARED = "@sheared"
#: The symbol of the time over which a knife edge in time is averaged.
DURATION = "@duration"
#: Keeps a knife edge defined where the compared quantity does not change with age.
_LEAST_WIDTH = 1e-150


def share_of(control: str) -> str:
    """Return the symbol for how much of a node's water a control acts on."""
    return f"@share {control}"


def averaged(expression: Expr, variable: set[str]) -> Expr:
    """Replace each knife edge in age by the share of a step that a cohort spends beyond it.

    The ages of a sheared cell have a triangular distribution, twice as wide as the cell. Those of another are uniform,
    and so are the times of a step, over which a knife edge in time alone is averaged.
    """

    def rule(node: Expr) -> Expr:
        if not isinstance(node, ufl.classes.Conditional):
            return node
        condition, true, false = node.ufl_operands
        used = names_in(condition)
        kinds = (ufl.classes.GT, ufl.classes.GE, ufl.classes.LT, ufl.classes.LE)
        if not used & {"@a", *TIMES} or used & variable or not isinstance(condition, kinds):
            return node
        left, right = condition.ufl_operands
        beyond = left - right if isinstance(condition, kinds[:2]) else right - left
        if "@a" not in used:
            pace = sum((derivative(beyond, clock) for clock in TIMES), ZERO)
            if is_zero(pace):
                return node
            portion = ufl.max_value(0, ufl.min_value(1, 0.5 + beyond / (abs(pace) * symbol(DURATION) + _LEAST_WIDTH)))
            return portion * true + (1 - portion) * false
        z = beyond / (abs(derivative(beyond, "@a")) * symbol(WIDTH) + _LEAST_WIDTH)
        reach = (1 + symbol(SHEARED)) / 2
        z = ufl.max_value(-reach, ufl.min_value(reach, z))
        portion = 0.5 + z - symbol(SHEARED) / 2 * z * abs(z)
        return portion * true + (1 - portion) * false

    return rewrite(expression, rule)


@dataclass(frozen=True, eq=False)
class Removal:
    """One control's removal of one species."""

    control: Control
    species: str
    expression: Expr

    @functools.cached_property
    def regardless(self) -> Expr:
        """The part that does not fall with the stock: a rate, as opposed to an effort."""
        return substitute(self.expression, {self.species: symbol(NOTHING)})


def _per_individual(loss: Expr, species: str, regardless: Expr = ZERO) -> Expr:
    """Return (loss − regardless) / stock, without the division if the loss is linear in the stock."""
    marginal = derivative(loss, species)
    if species not in names_in(marginal, *comparisons_in(loss)):
        return marginal
    stock = ufl.max_value(symbol(species), symbol(TRACE))
    return (substitute(loss, {species: stock}) - regardless) / stock


def _on_parts(shares: tuple[Share, ...]) -> Expr:
    """Return a total's density for each unit of a node's water."""
    densities = []
    for part, within, density in shares:
        factors = (symbol(share(each)) for each in dict.fromkeys([part, within]) if each != "domain")
        densities.append(math.prod(factors, start=density))
    return sum(densities, ZERO)


def slack_of(model: Model, limit: Limit) -> Expr:
    """Return how far a limit is from being broken. One for each period counts its share of the level at each time."""
    level = limit.level / model.terms["period"] if limit.per_period else limit.level
    return symbol(limit.total) - level if limit.side == "min" else level - symbol(limit.total)


class Integrals:
    """Some integrals over age, whose integrands one kernel evaluates."""

    def __init__(self, integrands: dict[str, Integrand]) -> None:
        self._integrands = integrands
        self._kernel = Kernel(list(chain.from_iterable(integrands.values())))

    def __call__(self, values: Values, over_age: Callable[[Numbers], Numbers]) -> Values:
        """Return each integral by its name. `over_age` is the quadrature rule."""
        found = self._kernel(values, TRACED)
        sums = {}
        for i, (name, integrand) in enumerate(self._integrands.items()):
            by_age = over_age(found[2 * i])
            sums[name] = by_age if is_zero(integrand.once) else by_age + found[2 * i + 1]
        return sums


class Terms:
    """A species' loss is split into (mortality + hazard) · stock + take. Hazard and take are its catch."""

    def __init__(self, model: Model, probe: Values) -> None:
        """`probe` gives every symbol a typical value, to tell rates from efforts."""
        names = [s.name for s in model.species]
        controls = model.controls
        variable = {*names, *model.totals, *model.integrals, *(c.name for c in controls)}
        lowered = lower(model)
        nature = lowered.nature
        harvests = lowered.harvests

        def placed(control: Control | None, term: Expr) -> Expr:
            term = averaged(term, variable)
            return term if control is None or control.on == "domain" else symbol(share_of(control.name)) * term

        def summed(name: str) -> Integrand:
            sources = zip((None, *controls), (nature, *harvests), strict=True)
            rows = [[placed(control, term) for term in terms.integrands[name]] for control, terms in sources]
            return Integrand(*(sum(column, ZERO) for column in zip(*rows, strict=True)))

        removals = [
            Removal(control, name, placed(control, loss))
            for control, terms in zip(controls, harvests, strict=True)
            for name, loss in zip(names, terms.losses, strict=True)
            if not is_zero(loss)
        ]
        self.rate_removals = [r for r in removals if np.any(np.abs(Kernel([r.regardless])(probe)[0]) > 0)]
        rates = []
        for name, deaths in zip(names, nature.losses, strict=True):
            takes = {r: r.regardless if r in self.rate_removals else ZERO for r in removals if r.species == name}
            hazard = sum((_per_individual(r.expression, name, take) for r, take in takes.items()), ZERO)
            rates += [_per_individual(placed(None, deaths), name), hazard, sum(takes.values(), ZERO)]
        #: Mortality, hazard and take of each species in turn.
        self.rates = Kernel(rates)
        used = [names_in(*rates[3 * s : 3 * s + 3]) for s in range(len(names))]
        #: The species on whose losses a control acts, or else all. Where they are gone, so is its gradient.
        self.harvested = [n for n, own in zip(names, used, strict=True) if own & {c.name for c in controls}] or names
        self.takes = Kernel(rates[2::3])
        self.has_take = [not is_zero(take) for take in rates[2::3]]
        #: The rates are taken at mid-step, so the values that they use are the step's unknowns.
        pulls = {(s.name, name): pull for s in model.species for name, pull in s.taxis.items() if name in model.totals}
        lagged = names_in(*rates, *pulls.values()) | {name for pair in pulls for name in pair}
        self.unknown_totals = [name for name in (*model.totals, *model.integrals) if name in lagged]
        self.unknown_stocks = [name for name in names if name in lagged]
        #: How strongly a species climbs a total, by the names of both.
        self.taxis = {pair: Kernel([placed(None, pull)]) for pair, pull in pulls.items()}

        #: The totals are summed first, since every other integral may use them.
        self.totals = Integrals({name: summed(name) for name in model.totals})
        #: The integrands of the totals for the whole water, and from those what is earned once, and the limits' slacks.
        self.whole_totals = Integrals(
            {name: Integrand(averaged(_on_parts(shares), variable), ZERO) for name, shares in model.integrals.items()}
        )
        self.market = Kernel([averaged(model.profit, variable), *(slack_of(model, limit) for limit in model.limits)])
        self.has_market = bool(model.limits) or not is_zero(model.profit)
        sold = {limit.total for limit in model.limits} | names_in(model.profit) | set(model.integrals)
        #: The controls whose worth lies in part in a total for the whole water, which no formula of their own shows.
        self.marketed = {c.name for c in controls if sold & set(totals_following(model, c.name))}
        others = {name: summed(name) for name in nature.integrands if name not in model.totals}
        self.other_integrals = Integrals(others)
        #: Each species' density at age 0.
        self.inflows = Kernel(lowered.inflows)
        profit = others[PROFIT].by_age
        self.curvatures = Kernel(
            [derivative(derivative(term, c.name), c.name) for c in controls for term in others[PROFIT]]
        )
        self.margins = {
            r.control.name: Kernel([derivative(profit, r.control.name), derivative(r.regardless, r.control.name)])
            for r in self.rate_removals
        }
        declared = [term for h in harvests for term in chain(h.losses, *(h.integrands[name] for name in others))]
        #: Controls in which everything is linear: their optimum is on or off wherever it is not singular.
        self.linear = {c.name for c in controls if all(c.name not in names_in(derivative(t, c.name)) for t in declared)}
        curved = {name for name in model.whole_totals if name in names_in(derivative(model.profit, name))}
        self.linear -= {c.name for c in controls if curved & set(totals_following(model, c.name))}
        #: Those of them that take one species as an effort: its name, and the derivatives of profit and removal.
        self.efforts = {
            r.control.name: (r.species, Kernel([derivative(term, r.control.name) for term in (profit, r.expression)]))
            for r in removals
            if r.control.name in self.linear - self.marketed
            and len(r.control.removal) == 1
            and r not in self.rate_removals
        }
