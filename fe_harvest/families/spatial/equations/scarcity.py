"""Formulas where a stock is nearly gone. Above the level at which it is scarce, nothing here changes them."""

from collections.abc import Sequence

import ufl
from ufl.corealg.traversal import unique_pre_traversal

from fe_harvest.model.fishery import Model, Species
from fe_harvest.numerics.kernel import ZERO, Expr, names_in, rewrite, substitute, symbol

#: Stands for a stock of nothing, where zero itself would divide.
_NEXT_TO_NOTHING = 1e-200


def scarce(species: str) -> str:
    """Return the symbol of the level below which a stock is scarce."""
    return f"@scarce {species}"


def cut_at_floor(effort: Expr, removal: Expr, species: Species, gives_back: bool) -> Expr:
    """Cut an effort whose `removal` asks for more than there is: it falls linearly once the stock is scarce.

    Below zero the line may go on, which gives back what a time step has taken in error. An effort that adds to the
    stock is not cut.
    """
    left = symbol(species.name) - (ZERO if species.floor is None else species.floor)
    left = left if gives_back and species.floor is None else ufl.max_value(left, 0)
    cut = ufl.max_value(effort, 0) * ufl.max_value(0, 1 - left / symbol(scarce(species.name)))
    return effort - ufl.conditional(ufl.lt(removal, 0), 0, cut)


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
