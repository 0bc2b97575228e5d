"""The stocks' rates under controls that are given rather than optimised."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fe_harvest.numerics.kernel import Expr, Kernel, substitute, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.spatial.control_law import Entries
from fe_harvest.spatial.fishery import Place
from fe_harvest.spatial.hamiltonian import Hamiltonian, SparseKernel


class Rules:
    """A Hamiltonian's terms with formulas in place of controls. Others stay symbols."""

    def __init__(self, h: Hamiltonian, formulas: Mapping[str, Expr]) -> None:
        efforts = {}
        for control in h.controls:
            effort = ufl.as_ufl(formulas.get(control.name, symbol(control.name)))
            effort = effort if control.lower is None else ufl.max_value(effort, control.lower)
            efforts[control.name] = effort if control.upper is None else ufl.min_value(effort, control.upper)
        changes = [substitute(change, efforts) for change in h.changes]
        self.rates = Kernel(changes)
        self.slopes = SparseKernel.jacobian(changes, h.stocks)
        self.totals = Kernel([substitute(term, efforts) for term in (h.profit, *h.removals)])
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

    def _extended(self, evaluate: Any, stocks: Array, as_slopes: bool = False) -> Any:
        """A power of the stock has no value below zero, which an emptied shore can undershoot."""
        result = evaluate(self._values(stocks))
        if not np.any(stocks <= 0):
            return result
        emptied = evaluate(self._values(np.maximum(stocks, 0.0)))
        if as_slopes:
            return {key: np.where(np.isfinite(entry), entry, 0.0) for key, entry in result.items()}
        return [np.where(np.isnan(value), zero, value) for value, zero in zip(result, emptied, strict=True)]

    def rates(self, stocks: Array) -> list[Any]:
        return self._extended(self.rules.rates, stocks)

    def slopes(self, stocks: Array) -> Entries:
        return self._extended(self.rules.slopes, stocks, as_slopes=True)

    def accounts(self, stocks: Array) -> dict[str, Any]:
        efforts = zip(self.place.hamiltonian.efforts, self.rules.efforts(self._values(stocks)), strict=True)
        return {"totals": self._extended(self.rules.totals, stocks), "efforts": dict(efforts)}

    def is_cut(self, stocks: Array) -> bool:
        """Whether a bound changed what the policy asked for."""
        values = self._values(stocks)
        pairs = zip(self.rules.asked(values), self.rules.efforts(values), strict=True)
        return any(np.any(abs(asked - applied) > 1e-9 * abs(asked)) for asked, applied in pairs)
