"""Time steps of the age equations. The time step is one age cell, so ageing is an exact shift.

In a step a cohort decays for half the time, is harvested, and decays again, with all rates taken
at mid-step. Diffusion acts from one mid-step to the next. The mid-step births, totals and
interacting densities are the unknowns of `Scheme.update`, whose fixed point is the solution.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import autograd.numpy as anp
import numpy as np

from fe_harvest.age import cohorts
from fe_harvest.age.habitat import Habitat
from fe_harvest.age.terms import NOTHING, TRACE, TRACED, WIDTH, Terms, averaged, share_of
from fe_harvest.model import Model, inside
from fe_harvest.numerics.kernel import derivative, evaluate, names_in
from fe_harvest.numerics.parallel import Array, anywhere, largest, total

#: How widely the cut of a rate is rounded for the optimiser, and for a given policy.
SMOOTH, SHARP = 0.25, 1e-9


@dataclass(frozen=True, eq=False)
class Window:
    """Steps that are solved together."""

    #: The middle of each step.
    times: Array
    #: The share of a full step that each lasts. Only a horizon's last step is short.
    share: float = 1.0
    #: For a cycle, as in `cohorts.Lanes`.
    advance: Array | None = None


@dataclass
class Pass:
    """What one evaluation of a window gives."""

    unknowns: list[Any]
    #: This rank's profit per unit of time, in each step.
    profit: Any
    #: Each species at the window's end, by age cell, before it diffuses.
    leaving: list[Any] = field(default_factory=list)
    entering: list[Any] = field(default_factory=list)
    lanes: list[cohorts.Lanes] = field(default_factory=list)
    #: Every symbol at mid-step.
    values: dict[str, Any] = field(default_factory=dict)
    #: For each species, what the results are made from.
    details: list[dict[str, Any]] = field(default_factory=list)


class Scheme:
    def __init__(
        self, model: Model, habitat: Habitat, cells: int, optimising: bool = True, terms: Terms | None = None
    ) -> None:
        self.model, self.habitat, self.cells, self.comm = model, habitat, cells, habitat.comm
        self.oldest = model.number(model.oldest_age)
        self.step, self.nodes = self.oldest / cells, len(habitat.volumes)
        self.rounding = SMOOTH if optimising else SHARP
        self.names = [species.name for species in model.species]
        self._constants = {**habitat.known, **model.parameters, NOTHING: 0.0}
        self._constants |= {share_of(c.name): habitat.shares[c.on][:, None] for c in model.controls}
        self.lanes = functools.cache(self._lanes)
        self.size = max(largest(self.comm, stock) for stock in self.initial) or 1.0
        self._constants[TRACE] = 1e-12 * self.size
        self.terms = terms or Terms(model.species, model.controls, model.totals, self._probe())
        #: Rate controls that stand for a share of what can be taken, so that n ≥ 0 is a bound.
        self.capped = {r.control.name: r.species for r in self.terms.rate_removals if optimising and self._can_cap(r)}

    def _lanes(self, share: float) -> tuple[Array, Array, Array]:
        """Each lane's age at mid-step, time of exposure, and weight in integrals over age."""
        ages = np.arange(self.cells + 1) - 0.5 + share / 2
        ages[[0, -1]] = share / 3, self.cells - 0.5 + share / 6
        exposure = np.full(self.cells + 1, share)
        exposure[[0, -1]] = share / 2, share * (1 - share / 2)
        weights = np.ones(self.cells + 1)
        weights[[0, -1]] = share / 2, 1 - share / 2
        return ages * self.step, exposure * self.step, weights * self.step

    def known(self, window: Window) -> dict[str, Any]:
        ages = self.lanes(window.share)[0]
        width = np.minimum(self.step, np.minimum(ages, self.oldest - ages))
        return self._at_ages(ages, width) | {"@t": window.times[:, None, None]}

    def _at_ages(self, ages: Array, width: Any) -> dict[str, Any]:
        measured = {name: data.over_age(ages) for name, data in self.model.measured.items() if data.over_age}
        return {**self._constants, **measured, "@a": ages, WIDTH: width}

    @functools.cached_property
    def initial(self) -> list[Array]:
        """Each species' mean over each age cell, shaped (node, cell)."""
        means = [np.zeros((self.nodes, self.cells)) for _ in self.names]
        formulas = [averaged(species.initial, set()) for species in self.model.species]
        for offset in (np.arange(8) + 0.5) / 8:
            values = self._at_ages((np.arange(self.cells) + offset) * self.step, self.step / 16)
            for species, formula, mean in zip(self.model.species, formulas, means, strict=True):
                self.model.check(self.comm, values, f"species.{species.name}.initial")
                mean += evaluate(formula, values) / 8
        return means

    def _probe(self) -> dict[str, Any]:
        """Typical values of all symbols, alike on every rank."""
        values = self.known(Window(np.linspace(0.013, 7.7, 7) * self.oldest))
        sampled = {n: v for n, v in values.items() if np.ndim(v) == 2}
        rows = slice(None, None, self.nodes // 20 + 1)
        values |= {n: np.concatenate(self.comm.allgather(v[rows])) for n, v in sampled.items()}
        values |= {share_of(c.name): 1.0 for c in self.model.controls}
        values |= dict.fromkeys([*self.names, *self.model.totals], self.size)
        return values | {c.name: inside(*self.model.bounds(c, values), 0.37) for c in self.model.controls}

    def curvatures(self) -> list[float]:
        """The typical second derivative of profit in each control, per unit of water and time."""
        found = self.terms.curvatures(self._probe())
        sizes = [float(np.mean(np.nan_to_num(abs(curvature), posinf=0.0))) for curvature in found]
        return [
            self.comm.bcast(self.oldest * profit + cost) for profit, cost in zip(sizes[::2], sizes[1::2], strict=True)
        ]

    def _can_cap(self, removal: Any) -> bool:
        control, others = removal.control, [r for r in self.terms.rate_removals if r is not removal]
        alone = all(r.species != removal.species and r.control is not control for r in others)
        free = {"age", "time", *["space"] * (self.habitat.space is not None)} <= control.varies
        proportional = control.name not in names_in(derivative(removal.regardless, control.name))
        bounded = control.upper is not None and control.lower is not None
        return (
            alone
            and free
            and proportional
            and bounded
            and not anywhere(self.comm, evaluate(control.lower, self._probe()))
        )

    def check(self, window: Window, stocks: list[Array], controls: list[Array]) -> None:
        """Name a formula that fails on these stocks, given by age cell."""
        values = self.known(window) | {c.name: u for c, u in zip(self.model.controls, controls, strict=True)}
        values |= {name: by_lane(stock) for name, stock in zip(self.names, stocks, strict=True)}
        self.model.check(self.comm, values, "totals.")
        self.model.check(self.comm, values | self._totals(window, values))

    def _over_age(self, window: Window, density: Any) -> Any:
        shape = (len(window.times), self.nodes, self.cells + 1)
        weights = self.lanes(window.share)[2]
        if anp.shape(density) != shape:
            density = density + np.zeros(shape)
        return anp.reshape(anp.dot(anp.reshape(density, (-1, shape[2])), weights), (*shape[:2], 1))

    def _totals(self, window: Window, values: dict[str, Any]) -> dict[str, Any]:
        densities = self.terms.totals(values, TRACED)
        return {name: self._over_age(window, d) for name, d in zip(self.model.totals, densities, strict=True)}

    def guess(self, window: Window, stocks: list[Array], controls: list[Array]) -> list[Array]:
        """The unknowns if the stocks, given by age cell, stayed as they are."""
        steps = (len(window.times), self.nodes)
        values = self.known(window) | {c.name: u for c, u in zip(self.model.controls, controls, strict=True)}
        values |= {
            n: np.broadcast_to(by_lane(s), (*steps, self.cells + 1)) for n, s in zip(self.names, stocks, strict=True)
        }
        values |= self._totals(window, values)
        births = [values[name][:, :, :1] for name in self.names]
        return births + [values[name] for name in (*self.terms.unknown_totals, *self.terms.unknown_stocks)]

    def update(self, window: Window, incoming: Any, unknowns: Any, controls: Any, fade: float = 1.0) -> Pass:
        """The unknowns that follow from these. Autograd can trace it in its three arrays."""
        terms, count = self.terms, len(self.names)
        lagged = [*terms.unknown_totals, *terms.unknown_stocks]
        values = self.known(window) | {c.name: controls[i] for i, c in enumerate(self.model.controls)}
        values |= {name: unknowns[count + i] for i, name in enumerate(lagged)}
        rates, result = terms.rates(values, TRACED), Pass([], 0.0)
        caps = rates[2::3]
        if self.capped:
            uppers = {c.name: self.model.bounds(c, values)[1] for c in self.model.controls if c.name in self.capped}
            most = terms.takes(values | uppers, TRACED)
            caps = [most[s] if name in self.capped.values() else caps[s] for s, name in enumerate(self.names)]
        for s, name in enumerate(self.names):
            arriving = None if incoming is None else incoming[s]
            values[name] = self._cohorts(
                window, s, arriving, unknowns[s], (*rates[3 * s : 3 * s + 3], caps[s]), fade, result
            )
        for control in dict.fromkeys(removal.control for removal in terms.rate_removals):
            shares = [
                result.details[self.names.index(r.species)]["share"]
                for r in terms.rate_removals
                if r.control is control
            ]
            values[control.name] = values[control.name] * functools.reduce(anp.minimum, shares)
        values |= self._totals(window, values)
        born = zip(terms.births(values, TRACED), terms.stocking(values, TRACED), strict=True)
        result.unknowns = [self._over_age(window, b) + stocked for b, stocked in born] + [
            values[name] for name in lagged
        ]
        profit, cost = terms.money(values, TRACED)
        result.profit = anp.dot((self._over_age(window, profit) - cost)[:, :, 0], self.habitat.volumes)
        result.values = values
        return result

    def _cohorts(
        self, window: Window, s: int, incoming: Any, births: Any, rates: tuple[Any, ...], fade: float, result: Pass
    ) -> Any:
        """One species' density at mid-step. The rest of its story is added to `result`."""
        mortality, hazard, take, cap = rates
        exposure, diffusion = self.lanes(window.share)[1], self.habitat.diffusions[s]
        shape = (len(window.times), self.nodes, self.cells + 1)
        lanes = cohorts.Lanes(shape, self.step, diffusion, 1e-8 * self.size, self.rounding, window.advance, fade)
        decay = anp.exp(mortality * (-exposure / 2))
        # exp(−z) and (1 − exp(−z))/z as fractions, which stay positive and need no case for z = 0.
        z = hazard * (exposure / 2)
        series = 1 + z * (0.5 + z * (1 / 6))
        escape = 1 / (1 + z * series)
        half = decay * escape
        survival, loss, reach = half * half, None, None
        if self.terms.has_take[s]:
            loss = half * (take * exposure)
            reach = half / anp.maximum(cap * exposure, 1e-30 * self.size)
            lanes.exempt = 2.0 * (take < 0)
        stock = cohorts.entering(incoming, births, survival, loss, reach, lanes)
        result.entering.append(stock)
        if diffusion is not None and (shape[0] > 1 or window.advance is not None):
            stock = cohorts.non_negative(stock, lanes.noise)
        middle, leaving = stock * (decay * (1 + escape)), stock * survival
        details = {"hazard": hazard, "half": half, "take": take, "share": 1.0}
        if loss is not None:
            details |= {"ratio": reach * stock + lanes.exempt, "cap": cap}
            details["share"] = cohorts.feasible(details["ratio"], self.rounding)
            middle, leaving = middle - details["share"] * (take * exposure), leaving - details["share"] * loss
        result.leaving.append(leaving[-1, :, :-1])
        result.lanes.append(lanes)
        result.details.append(details)
        return middle * (series * escape * 0.5)

    def measure(self, part: str = "domain") -> float:
        return float(total(self.comm, self.habitat.volumes @ self.habitat.shares[part]))


def by_lane(by_cell: Array) -> Array:
    """From age cells to the nodes between them."""
    return np.concatenate([by_cell[:, :1], (by_cell[:, 1:] + by_cell[:, :-1]) / 2, by_cell[:, -1:]], axis=1)
