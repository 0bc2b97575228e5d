"""The Lagrangian's pointwise part, and everything that UFL derives from it.

With H = profit + Σ costate · (growth − removal) on each part of the water,

    L = ∫ exp(−discount·t) [ Σ_parts ∫ H − ∫ costate · (∂v/∂t + transport v) ] dt.

Its derivative in the costates is the state equation, in the stocks the costate equation with
its Robin terms, and in the controls the control law.
"""

import functools
from dataclasses import dataclass

from fe_harvest.model import Control, Species
from fe_harvest.numerics.kernel import ZERO, Expr, Kernel, derivative, is_zero, symbol

PENALTY = "@penalty"


def costate(species: str) -> str:
    return f"@costate {species}"


def scarce(species: str) -> str:
    return f"@scarce {species}"


def anchor(control: str) -> str:
    return f"@anchor {control}"


@dataclass(frozen=True)
class SparseKernel:
    """The entries of a vector or matrix that are not identically zero."""

    keys: tuple[tuple[int, int], ...]
    kernel: Kernel

    @classmethod
    def jacobian(cls, rows: list[Expr], names: list[str]) -> "SparseKernel":
        entries = {(i, j): derivative(row, name) for i, row in enumerate(rows) for j, name in enumerate(names)}
        entries = {key: entry for key, entry in entries.items() if not is_zero(entry)}
        return cls(tuple(entries), Kernel(list(entries.values())))

    def __call__(self, values: dict) -> dict:
        return dict(zip(self.keys, self.kernel(values), strict=True))


class Hamiltonian:
    """On one part of the water. Fields are the stocks, followed by their costates."""

    def __init__(self, species: tuple[Species, ...], controls: tuple[Control, ...], grows: bool) -> None:
        self.controls = controls
        self.stocks = [s.name for s in species]
        self.fields = [*self.stocks, *map(costate, self.stocks)]
        self.efforts = [control.name for control in controls]
        self.removals = [sum((c.removal.get(s.name, ZERO) for c in controls), ZERO) for s in species]
        self.changes = [(s.growth if grows else ZERO) - r for s, r in zip(species, self.removals, strict=True)]
        self.profit = sum((control.profit for control in controls), ZERO)
        gains = (symbol(costate(s)) * change for s, change in zip(self.stocks, self.changes, strict=True))
        self.expression = sum(gains, self.profit)

        # The penalty holds controls near an anchor while a steady state is approached.
        pulls = [symbol(PENALTY) * (symbol(u) - symbol(anchor(u))) for u in self.efforts]
        margins = [derivative(self.expression, u) for u in self.efforts]
        self.curvatures = [derivative(m, u) for m, u in zip(margins, self.efforts, strict=True)]
        slopes = [margin - pull for margin, pull in zip(margins, pulls, strict=True)]
        self.slope = [Kernel([s, derivative(s, u)]) for s, u in zip(slopes, self.efforts, strict=True)]
        self.all_slopes = Kernel(slopes)
        self.slopes_by_efforts = SparseKernel.jacobian(slopes, self.efforts)
        self.slopes_by_fields = SparseKernel.jacobian(slopes, self.fields)

        rates = [*self.changes, *(derivative(self.expression, v) for v in self.stocks)]
        self.rates = Kernel(rates)
        self.rates_by_fields = SparseKernel.jacobian(rates, self.fields)
        self.value = Kernel([self.expression])
        self.accounts = Kernel([self.profit, *self.removals])


@functools.lru_cache(maxsize=16)
def hamiltonians(species: tuple[Species, ...], controls: tuple[Control, ...]) -> dict[str, Hamiltonian]:
    """By part, the whole domain first."""
    parts = dict.fromkeys(["domain", *(control.on for control in controls)])
    return {
        part: Hamiltonian(species, tuple(c for c in controls if c.on == part), grows=part == "domain") for part in parts
    }
