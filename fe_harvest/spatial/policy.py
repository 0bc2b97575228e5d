"""The stocks' rates under controls that are given rather than optimised."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fe_harvest.numerics.kernel import Expr, Kernel, names_in, rewrite, substitute, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.spatial.control_law import Entries
from fe_harvest.spatial.fishery import Place
from fe_harvest.spatial.hamiltonian import Hamiltonian, SparseKernel, scarce


def _softened(term: Expr, stocks: list[str]) -> Expr:
    """Fractional powers of a stock, continued by their chord once it is scarce.

    A fixed effort can empty a shore, where such a power has no slope and then no value.
    """

    def rule(node: Expr) -> Expr:
        is_power = isinstance(node, ufl.classes.Power)
        whole = (
            is_power
            and isinstance(node.ufl_operands[1], ufl.classes.RealValue)
            and float(node.ufl_operands[1]) % 1 == 0
        )
        if whole or not (is_power or isinstance(node, ufl.classes.Sqrt)):
            return node
        for name in sorted(names_in(node) & set(stocks)):
            stock, level = symbol(name), symbol(scarce(name))
            above, empty = (substitute(node, {name: at}) for at in (ufl.max_value(stock, level), 1e-200 * level))
            node = ufl.conditional(ufl.lt(stock, level), empty + (above - empty) * stock / level, above)
        return node

    return rewrite(term, rule)


class Rules:
    """A Hamiltonian's terms with formulas in place of controls. Others stay symbols."""

    def __init__(self, h: Hamiltonian, formulas: Mapping[str, Expr]) -> None:
        efforts = {}
        for control in h.controls:
            effort = ufl.as_ufl(formulas.get(control.name, symbol(control.name)))
            effort = effort if control.lower is None else ufl.max_value(effort, control.lower)
            efforts[control.name] = effort if control.upper is None else ufl.min_value(effort, control.upper)
        changes = [substitute(_softened(change, h.stocks), efforts) for change in h.changes]
        self.rates = Kernel(changes)
        self.slopes = SparseKernel.jacobian(changes, h.stocks)
        self.totals = Kernel([substitute(_softened(term, h.stocks), efforts) for term in (h.profit, *h.removals)])
        self.efforts = Kernel(list(efforts.values()))
        self.asked = Kernel([formulas.get(name, symbol(name)) for name in efforts])


@functools.lru_cache(maxsize=16)
def _open_loop(h: Hamiltonian) -> Rules:
    return Rules(h, {})


@dataclass
class Given:
    place: Place
    rules: Rules
    #: Time, and the controls that have no formula.
    given: dict[str, Any]

    @classmethod
    def fixed(cls, place: Place, efforts: list[Any]) -> "Given":
        h = place.hamiltonian
        return cls(place, _open_loop(h), dict(zip(h.efforts, efforts, strict=True)))

    def _values(self, stocks: Array) -> dict[str, Any]:
        return self.place.values(stocks) | self.given

    def rates(self, stocks: Array) -> list[Any]:
        return self.rules.rates(self._values(stocks))

    def slopes(self, stocks: Array) -> Entries:
        return self.rules.slopes(self._values(stocks))

    def accounts(self, stocks: Array) -> dict[str, Any]:
        values = self._values(stocks)
        efforts = zip(self.place.hamiltonian.efforts, self.rules.efforts(values), strict=True)
        return {"totals": self.rules.totals(values), "efforts": dict(efforts)}

    def is_cut(self, stocks: Array) -> bool:
        """Whether a bound changed what the policy asked for."""
        values = self._values(stocks)
        pairs = zip(self.rules.asked(values), self.rules.efforts(values), strict=True)
        return any(np.any(abs(asked - applied) > 1e-9 * abs(asked)) for asked, applied in pairs)
