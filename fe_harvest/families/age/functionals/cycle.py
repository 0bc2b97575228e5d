"""States that repeat: after some steps, or after one, which is a steady state."""

import functools
from contextlib import suppress
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.controls import Layout
from fe_harvest.families.age.functionals.limits import Limits
from fe_harvest.families.age.functionals.record import Record
from fe_harvest.families.age.scheme.implicit import PREFIX, TOLERANCE, Adjoint, Packing, adjoint, newton_krylov
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.scheme.window import EMPTY, Evaluation, Extremes, Window
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array, largest, total
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.ksp import Map
from fe_harvest.solvers.newton import fixed_point

#: A trickle of newcomers, relative to the initial stock. With it extinction is no second root
#: beside a living stock, and a collapsed stock is still a solution in logarithms.
IMMIGRATION = 1e-11


@dataclass(frozen=True)
class CycleSettings:
    """How the stock of a steady state or a cycle is found."""

    #: Newton's method gets so many steps.
    newton_steps: int = 12
    #: Each time it fails, so many generations with the next of the `dampings` bring it nearer.
    generations: int = 20
    dampings: tuple[float, ...] = (0.5, 0.5, 0.25, 0.25, 0.1, 0.1)
    #: The most by which one generation changes the logarithm of the births, or another unknown beside its size.
    largest_change: int = 3
    #: Births that grow to so many times the scheme's size, without settling, are reported as growing.
    boundless: float = 1e3


_SETTINGS = CycleSettings()
#: The shares of a species at which it is tried whether it replaces itself.
_THINNINGS = np.array([1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8])


class Cycle:
    """Its value is the mean profit, less a rent on the stock if `rent` is set."""

    def __init__(self, scheme: Scheme, steps: int | None = None, shift: Array | None = None) -> None:
        """By default it lasts one period of the seasons, or without any one step."""
        steps = steps or scheme.period_steps
        self.scheme = scheme
        self.comm = scheme.comm
        self.times = (np.arange(steps) + 0.5) * scheme.step
        shift = np.roll(np.eye(steps), 1, axis=0) if shift is None else shift
        self.window = Window(self.times, shift=shift, is_long_run=True)
        self.step_weights = np.full(steps, 1 / steps)
        self.layout = Layout(scheme, self.times, self.step_weights, is_long_run=True)
        self.limits = Limits(scheme, self.window, self.step_weights, self.step_weights) if scheme.model.limits else None
        self.unknowns: list[Array] | None = None
        #: The harvested species that the last `value` found gone, and the last unknowns with which none was.
        self.extinct: set[str] = set()
        self._before_collapse: list[Array] | None = None
        self.rent: list[Array] | None = None
        #: The discount rate in `gradient`: above zero the gradient is that of a discounted rest point.
        self.discount = 0.0
        self.turnover = 0.0
        self.extremes = Extremes()
        self._multipliers: list[Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        """Return what another rank needs. The last evaluation refers to the mesh, and `value` makes it again."""
        return {name: value for name, value in vars(self).items() if name != "evaluation"}

    def objective(self, evaluation: Evaluation) -> Numbers:
        rents = (anp.sum(r * n) for r, n in zip(self.rent or (), evaluation.entering, strict=False))
        return anp.dot(self.step_weights, evaluation.profit) - sum(rents)

    def lagrangian(self, evaluation: Evaluation, pull: Array | None = None) -> Numbers:
        """Return this rank's part of the objective, with each limit's slack at its price, or at this `pull`."""
        if self.limits is None:
            return self.objective(evaluation)
        prices = (self.limits.pull() if pull is None else pull).T / self.comm.size
        return sum(map(anp.dot, prices, evaluation.slacks), self.objective(evaluation))

    def encode(self, packing: Packing, unknowns: list[Array]) -> Array:
        """Write the births in logarithms, which keeps them positive."""
        count = len(self.scheme.names)
        floor = IMMIGRATION * self.scheme.size
        logs = [
            size * np.log(np.maximum(b, floor / 2) / size)
            for b, size in zip(unknowns[:count], packing.sizes, strict=False)
        ]
        return packing.pack(logs + unknowns[count:])

    def decode(self, packing: Packing, flat: Array) -> list[Array]:
        count = len(self.scheme.names)
        unknowns = packing.unpack(flat)
        return [
            size * np.exp(log / size) for log, size in zip(unknowns[:count], packing.sizes, strict=False)
        ] + unknowns[count:]

    def residual(self, packing: Packing, flat: Array, arrays: list[Array]) -> Array:
        count = len(self.scheme.names)
        unknowns = self.scheme.update(self.window, None, self.decode(packing, flat), arrays).unknowns
        births = [b + IMMIGRATION * self.scheme.size for b in unknowns[:count]]
        return flat - self.encode(packing, births + unknowns[count:])

    def _solve(self, arrays: list[Array]) -> list[Array]:
        scheme = self.scheme
        fresh = scheme.guess(self.window, scheme.seed_stocks(), arrays)
        # With an Allee effect the empty sea is a root under any effort, so a collapse must not be the next start.
        warm = self._before_collapse if self.extinct else self.unknowns
        for start in [warm, fresh] if warm else [fresh]:
            packing = Packing(scheme, start)
            flat = self.encode(packing, start)
            roots = np.repeat(packing.roots, [u.size for u in start])
            residual = functools.partial(self.residual, packing, arrays=arrays)
            for damping in _SETTINGS.dampings:
                with suppress(SolverError):
                    return self.decode(packing, newton_krylov(scheme, residual, flat, _SETTINGS.newton_steps))
                if collapsed := self._collapsed(self.decode(packing, flat), arrays):
                    return collapsed
                flat = self._generations(residual, flat, roots, damping)
                if not np.isfinite(largest(self.comm, abs(flat))):
                    break
        raise SolverError(
            "no stationary stock was found under this effort: Newton's method did not converge, "
            f"even after {_SETTINGS.generations * len(_SETTINGS.dampings)} generations{self._growth(packing, flat)}"
        )

    def _collapsed(self, unknowns: list[Array], arrays: list[Array]) -> list[Array] | None:
        """Return the state without the species that shrink at these births and at all fewer, if there are any.

        Just beyond a collapse the residual is flat all the way down to the trickle, so Newton's method starts there.
        """
        scheme = self.scheme
        count = len(self.scheme.names)

        def thinned(shares: Numbers) -> list[Array]:
            """Return the state with so much of each species, and the totals that follow."""
            lagged = scheme.guess(self.window, [s * n for s, n in zip(shares, stocks, strict=True)], arrays)[count:]
            return [share * births for share, births in zip(shares, unknowns, strict=False)] + lagged

        with np.errstate(all="ignore"):
            values = scheme.update(self.window, None, unknowns, arrays).values
            stocks = [(values[name][0, :, 1:] + values[name][0, :, :-1]) / 2 for name in scheme.names]
            is_doomed = np.array(
                [
                    not any(self.grows(s, thinned(share ** (np.arange(count) == s)), arrays) for share in _THINNINGS)
                    for s in range(count)
                ]
            )
            if not is_doomed.any():
                return None
            start = thinned(IMMIGRATION**is_doomed)
        packing = Packing(scheme, start)
        residual = functools.partial(self.residual, packing, arrays=arrays)
        with suppress(SolverError):
            root = newton_krylov(scheme, residual, self.encode(packing, start), 2 * _SETTINGS.newton_steps)
            return self.decode(packing, root)
        return None

    def grows(self, s: int, unknowns: list[Array], arrays: list[Array]) -> bool:
        """Return whether these births of a species lead to more."""
        offspring = self.scheme.update(self.window, None, unknowns, arrays).unknowns
        return bool(total(self.comm, np.sum((offspring[s] - unknowns[s])[:, :, 0] @ self.scheme.habitat.volumes)) > 0)

    def _growth(self, packing: Packing, flat: Array) -> str:
        """Return words for births that have grown beyond all measure, if any have."""
        with np.errstate(all="ignore"):
            births = self.decode(packing, flat)
        for name, newborn in zip(self.scheme.names, births, strict=False):
            if largest(self.comm, newborn) > _SETTINGS.boundless * self.scheme.size:
                return (
                    f". In those the births of {name} grew more than {_SETTINGS.boundless:,.0f}-fold. "
                    "To limit a stock, make its mortality or fertility depend on a total"
                )
        return ""

    def _generations(self, residual: Map, start: Array, roots: Array, damping: float) -> Array:
        """Lead towards a stable stock by damped Richardson steps, each a generation. They need not reach it."""
        latest = [start]

        def update(flat: Array) -> Array:
            change = residual(flat)
            size = largest(self.comm, abs(change) * roots)
            longest = _SETTINGS.largest_change / size if size else damping
            latest[0] = flat - change * min(damping, longest)
            return latest[0]

        with suppress(SolverError):
            # SNES evaluates once more than it steps.
            fixed_point(self.comm, update, start, TOLERANCE, _SETTINGS.generations - 1, PREFIX)
        return latest[0]

    def settle(self, arrays: list[Array]) -> None:
        """Find the stock under these controls, from the latest one."""
        self.unknowns = self._solve(arrays)

    def value(self, arrays: list[Array], record: Record | None = None) -> float:
        WORK["forward_sweeps"] += 1
        self.settle(arrays)
        self.evaluation = self.scheme.update(self.window, None, self.unknowns, arrays)
        self.extremes = Extremes.of_all(self.comm, [self.scheme.extremes(self.window, self.evaluation)])
        least = EMPTY * self.scheme.size
        values = self.evaluation.values
        self.extinct = {name for name in self.scheme.terms.harvested if largest(self.comm, values[name]) < least}
        if not self.extinct:
            self._before_collapse = self.unknowns
        if record:
            record.add(0, self.window, self.evaluation)
        self.profits = total(self.comm, self.evaluation.profit)
        self.turnover = float(self.step_weights @ abs(self.profits))
        value = float(total(self.comm, self.objective(self.evaluation)))
        if self.limits:
            value += self.limits.term(np.column_stack(self.evaluation.slacks))
        if not np.isfinite(value):
            raise SolverError("the profit is not a finite number")
        return value

    def extinct_under(self, arrays: list[Array]) -> set[str]:
        self.value(arrays)
        return self.extinct

    def stocks(self) -> Array:
        """Return each species' total, as the last `value` found it."""
        weights = self.scheme.age_rule(1.0).weights
        volumes = self.scheme.habitat.volumes
        by_step = [self.evaluation.values[name] @ weights @ volumes for name in self.scheme.names]
        return np.asarray(total(self.comm, np.array(by_step) @ self.step_weights))

    def adjoint(self, arrays: list[Array]) -> Adjoint:
        WORK["adjoint_sweeps"] += 1
        assert self.unknowns is not None
        found = adjoint(
            self.scheme,
            self.window,
            None,
            self.unknowns,
            arrays,
            self.lagrangian,
            self.discount,
            guess=self._multipliers,
        )
        self._multipliers = found.multipliers
        return found

    def gradient(self, arrays: list[Array], record: Record | None = None) -> list[Array]:
        found = self.adjoint(arrays)
        if record:
            record.add_prices(0, self.window, found.evaluation, self.step_weights, None)
        #: The derivative of the value in what enters at each age.
        self.prices = [
            np.zeros(cohorts.shape) if cohorts.entering is None else cohorts.entering
            for cohorts in found.evaluation.characteristics
        ]
        return found.controls
