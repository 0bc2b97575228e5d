"""States that repeat: after some steps, or after one, which is a steady state."""

import functools
from contextlib import suppress
from typing import Any

import autograd.numpy as anp
import numpy as np

from fe_harvest.age.controls import Layout
from fe_harvest.age.implicit import Adjoint, Packing, adjoint, newton_krylov
from fe_harvest.age.record import Record
from fe_harvest.age.scheme import Pass, Scheme, Window
from fe_harvest.errors import SolverError
from fe_harvest.numerics.journal import WORK
from fe_harvest.numerics.parallel import Array, largest, total

#: A trickle of newcomers, relative to the initial stock. With it extinction is no second root
#: beside a living stock, and a collapsed stock is still a solution in logarithms.
IMMIGRATION = 1e-11


class Cycle:
    """Its value is the mean profit, less a rent on the stock if `rent` is set."""

    def __init__(self, scheme: Scheme, steps: int = 1, advance: Array | None = None) -> None:
        self.scheme, self.comm = scheme, scheme.comm
        self.times = (np.arange(steps) + 0.5) * scheme.step
        self.window = Window(self.times, advance=np.roll(np.eye(steps), 1, axis=0) if advance is None else advance)
        self.worth = np.full(steps, 1 / steps)
        self.layout = Layout(scheme, self.times, self.worth)
        self.unknowns: list[Array] | None = None
        self.rent: list[Array] | None = None
        #: What the next step is worth in `slopes`: below one they are those of a discounted rest point.
        self.fade = 1.0
        self.turnover = 0.0
        self._multipliers: list[Array] | None = None

    def objective(self, evaluation: Pass) -> Any:
        rents = (anp.sum(r * n) for r, n in zip(self.rent or (), evaluation.entering, strict=False))
        return anp.dot(self.worth, evaluation.profit) - sum(rents)

    def encode(self, packing: Packing, unknowns: list[Array]) -> Array:
        """Births in logarithms, which keeps them positive."""
        count, floor = len(self.scheme.names), IMMIGRATION * self.scheme.size
        logs = [
            size * np.log(np.maximum(b, floor / 2) / size)
            for b, size in zip(unknowns[:count], packing.sizes, strict=False)
        ]
        return packing.pack(logs + unknowns[count:])

    def decode(self, packing: Packing, flat: Array) -> list[Array]:
        count, unknowns = len(self.scheme.names), packing.unpack(flat)
        return [
            size * np.exp(log / size) for log, size in zip(unknowns[:count], packing.sizes, strict=False)
        ] + unknowns[count:]

    def imbalance(self, packing: Packing, flat: Array, arrays: list[Array]) -> Array:
        count = len(self.scheme.names)
        unknowns = self.scheme.update(self.window, None, self.decode(packing, flat), arrays).unknowns
        births = [b + IMMIGRATION * self.scheme.size for b in unknowns[:count]]
        return flat - self.encode(packing, births + unknowns[count:])

    def _solve(self, arrays: list[Array]) -> list[Array]:
        scheme = self.scheme
        fresh = scheme.guess(self.window, [np.maximum(stock, 1e-2 * scheme.size) for stock in scheme.initial], arrays)
        for start in [self.unknowns, fresh] if self.unknowns else [fresh]:
            packing = Packing(scheme, start)
            flat, roots = self.encode(packing, start), np.repeat(packing.roots, [u.size for u in start])
            for damping in (0.5, 0.5, 0.25, 0.25, 0.1, 0.1):
                with suppress(SolverError):
                    imbalance = functools.partial(self.imbalance, packing, arrays=arrays)
                    return self.decode(packing, newton_krylov(scheme, imbalance, flat, 12))
                # Generation after generation, damped, leads to where the stock settles.
                for _ in range(20):
                    with np.errstate(all="ignore"):
                        move = self.imbalance(packing, flat, arrays)
                    flat = flat - move * min(damping, 3 / max(largest(self.comm, abs(move) * roots), 1e-300))
                if not np.isfinite(largest(self.comm, abs(flat))):
                    break
        raise SolverError(
            "no stationary stock was found under this effort. If births outweigh deaths at any density, "
            "the stock grows for ever: make mortality or fertility depend on a total"
        )

    def value(self, arrays: list[Array], record: Record | None = None) -> float:
        WORK["forward_sweeps"] += 1
        self.unknowns = self._solve(arrays)
        self.evaluation = self.scheme.update(self.window, None, self.unknowns, arrays)
        if record:
            record.add(0, self.window, self.evaluation)
        self.turnover = float(self.worth @ abs(total(self.comm, self.evaluation.profit)))
        value = float(total(self.comm, self.objective(self.evaluation)))
        if not np.isfinite(value):
            raise SolverError("the profit is not a finite number")
        return value

    def adjoint(self, arrays: list[Array]) -> Adjoint:
        WORK["adjoint_sweeps"] += 1
        assert self.unknowns is not None
        found = adjoint(
            self.scheme, self.window, None, self.unknowns, arrays, self.objective, self.fade, guess=self._multipliers
        )
        self._multipliers = found.multipliers
        return found

    def slopes(self, arrays: list[Array], record: Record | None = None) -> list[Array]:
        found = self.adjoint(arrays)
        if record:
            record.add_prices(0, self.window, found.evaluation, self.worth, None)
        #: The derivative of the value in what enters each lane.
        self.prices = [
            np.zeros(lanes.shape) if lanes.entering is None else lanes.entering for lanes in found.evaluation.lanes
        ]
        return found.controls
