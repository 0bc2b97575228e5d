"""Formulas where a stock is nearly gone. Above the level at which it is scarce, nothing here changes them."""

from collections.abc import Mapping, Sequence

import ufl
from ufl.corealg.traversal import unique_pre_traversal

from fe_harvest.model.fishery import Model, Species
from fe_harvest.numerics.kernel import Expr, names_in, rewrite, substitute, symbol

#: Stands for a stock of nothing, where zero itself would divide.
_NEXT_TO_NOTHING = 1e-200
#: An effort that is cut to less than this share of itself is a trickle.
_TRICKLE = 1e-3


def scarce(species: str) -> str:
    """Return the symbol of the level below which a stock is scarce."""
    return f"@scarce {species}"


def made_at_floor(made: Expr, asked: Expr, removal: Expr, species: Species) -> Expr:
    """Lower the share of the `asked` effort that is `made`, where its `removal` asks for more than there is.

    The share falls linearly once the stock is scarce. Below zero the line may go on, which gives back what a time step
    has taken in error. An effort that is negative, or adds to the stock, is not cut.
    """
    stock = symbol(species.name)
    left = stock if species.floor is None else ufl.max_value(stock - species.floor, 0)
    cut = ufl.max_value(made, 0) * ufl.max_value(0, 1 - left / symbol(scarce(species.name)))
    return made - ufl.conditional(ufl.Or(ufl.lt(removal, 0), ufl.lt(asked, 0)), 0, cut)


def with_efforts(term: Expr, asked: Mapping[str, Expr], made: Mapping[str, Expr]) -> Expr:
    """Put the efforts u that were `asked` for into a term F. Of those that a floor cuts, the share θ is `made`.

    That gives F(θ u), except for a trickle, which is what rounding and long steps leave where a stock is gone. A fixed
    cost would be paid for that for ever, and a negative effort is outside what the formulas were written for. So a
    trickle counts as the whole effort for the share θ of the time: F(0) + θ (F(u) − F(0)). Up to twice a trickle, the
    one passes into the other.
    """
    shares = {name: share for name, share in made.items() if name in names_in(term)}
    steady = dict(asked)
    for name, share in shares.items():
        steady[name] *= ufl.max_value(ufl.min_value(share, 2 * (share - _TRICKLE)), 0)
    plain = substitute(term, steady)
    whole = plain
    for name, share in shares.items():
        of_time = ufl.min_value(share, ufl.max_value(2 * _TRICKLE - share, 0))
        whole += of_time * (substitute(term, {**steady, name: asked[name]}) - plain)
    return whole


def _is_fractional_power(node: Expr) -> bool:
    if not isinstance(node, ufl.classes.Power):
        return isinstance(node, ufl.classes.Sqrt)
    exponent = node.ufl_operands[1]
    return not (isinstance(exponent, ufl.classes.RealValue) and float(exponent) % 1 == 0)


def has_root_of(model: Model, name: str) -> bool:
    """Return whether some formula takes a root or a logarithm of it, and so ends at zero."""
    nodes = (node for term in model.terms.values() for node in unique_pre_traversal(ufl.as_ufl(term)))
    return any(name in names_in(n) for n in nodes if _is_fractional_power(n) or isinstance(n, ufl.classes.Ln))


def softened(term: Expr, species: Sequence[Species]) -> Expr:
    """Continue each fractional power f of a stock v smoothly through zero, where it has no derivative.

    Below the scarce level δ it becomes f(0) + (f(m) − f(0)) v / m, for m = (v² + δ²) / 2δ.
    """

    def rule(node: Expr) -> Expr:
        if not _is_fractional_power(node):
            return node
        for name in sorted(names_in(node) & {each.name for each in species}):
            stock = symbol(name)
            level = symbol(scarce(name))
            size = ufl.conditional(ufl.lt(abs(stock), level), (stock**2 + level**2) / (2 * level), abs(stock))
            above, empty = (substitute(node, {name: at}) for at in (size, _NEXT_TO_NOTHING * level))
            node = ufl.conditional(ufl.lt(stock, level), empty + (above - empty) * stock / size, above)
        return node

    return rewrite(term, rule)
