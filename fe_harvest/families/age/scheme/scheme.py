"""Time steps of the equations that `lowered.py` reads from the weak form.

The time step is one age cell, so ageing is an exact shift. In a step a cohort decays for half the time, is
harvested, and decays again, with all rates taken at mid-step. Transport acts from one mid-step to the next. The
mid-step births, totals and interacting densities are the unknowns of `Scheme.update`, whose fixed point is the
solution.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from fe_harvest.families.age.scheme import characteristics
from fe_harvest.families.age.scheme.characteristics import Characteristics
from fe_harvest.families.age.scheme.grid import AgeGrid, at_age_nodes
from fe_harvest.families.age.scheme.habitat import Habitat
from fe_harvest.families.age.scheme.lowered import PROFIT
from fe_harvest.families.age.scheme.passages import Passages
from fe_harvest.families.age.scheme.terms import (
    DURATION,
    NOTHING,
    SHEARED,
    TRACE,
    WIDTH,
    Removal,
    Terms,
    averaged,
    share_of,
)
from fe_harvest.families.age.scheme.window import EMPTY, SATURATED, Evaluation, Extremes, Rates, Removals, Window
from fe_harvest.model.fishery import Model, inside
from fe_harvest.model.spatial_form import share
from fe_harvest.numerics.kernel import Expr, Numbers, Values, derivative, evaluate, names_in
from fe_harvest.numerics.parallel import Array, Comm, anywhere, largest, total
from fe_harvest.numerics.timeline import ELAPSED, LONG_RUN
from fe_harvest.numerics.tracing import TRACED

#: How widely the cut of a rate is rounded for the optimiser, and for a given policy.
SMOOTH = 0.25
SHARP = 1e-9


@dataclass(frozen=True)
class SmallDensities:
    """Densities that stand for next to nothing, as shares of the largest initial density."""

    #: This stands for none when a loss is divided by the stock.
    trace: float = 1e-12
    #: Transport may fall below zero by this much through rounding.
    noise: float = 1e-8
    #: This keeps a rate of zero from dividing.
    least_take: float = 1e-30
    #: A seed has at least this much everywhere.
    least_seed: float = 1e-2


_SETTINGS = SmallDensities()
#: A span that is within this share of a whole number of steps is one.
STEP_ROUNDING = 1e-9
#: Formulas are probed this far up a control's range, and at these lifetimes: odd, so that they vanish by no accident.
PROBE_SHARE = 0.37
_PROBE_TIMES = np.linspace(0.013, 7.7, 7)
#: The points in an age cell over which a formula is averaged.
_SAMPLES = 8


@primitive
def _over_ranks(local: Array, comm: Comm) -> Array:
    return np.asarray(total(comm, local))


# Each rank differentiates its own part of the objective, and every part may use the sum.
defvjp(_over_ranks, lambda _, local, comm: lambda g: total(comm, g))


class Scheme:
    def __init__(
        self,
        model: Model,
        habitat: Habitat,
        grid: AgeGrid,
        optimising: bool = True,
        terms: Terms | None = None,
        multiples: list[float] | None = None,
    ) -> None:
        """With `multiples`, steady states are sought from those multiples of the initial stocks, and scaled by them."""
        self.multiples = multiples
        self.is_optimising = optimising
        self.model = model
        self.habitat = habitat
        self.grid = grid
        self.comm = habitat.comm
        self.oldest = grid.oldest
        self.cells = grid.cells
        self.step = grid.step
        self.age_rule = grid.rule
        self.nodes = len(habitat.volumes)
        self.rounding = SMOOTH if optimising else SHARP
        self.names = [species.name for species in model.species]
        self._constants = {**habitat.known, **model.parameters, NOTHING: 0.0}
        self._constants |= {share_of(c.name): habitat.shares[c.on][:, None] for c in model.controls}
        self._constants |= {share(part): shares[:, None] for part, shares in habitat.shares.items()}
        self._fixed_density = functools.cache(self._fixed_density_in)
        #: The steps in one period of the seasons, or 1 without any.
        self.period_steps = max(1, round((model.period or 0) / self.step))
        #: The largest density at the start, against which small ones are measured.
        self.size = (
            max(largest(self.comm, stock) for stock in (self.seed_stocks() if multiples else self.initial)) or 1.0
        )
        self._constants[TRACE] = _SETTINGS.trace * self.size
        #: A stock that is no further below zero than this is so by rounding.
        self.noise = _SETTINGS.noise * self.size
        self.terms = terms or Terms(model, self.probe())
        #: Rate controls that stand for a share of what can be taken, so that n ≥ 0 is a bound.
        self.capped = {r.control.name: r.species for r in self.terms.rate_removals if optimising and self._can_cap(r)}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Another rank makes it again, from its own model, habitat and terms."""
        return Scheme, (self.model, self.habitat, self.grid, self.is_optimising, self.terms, self.multiples)

    def on(self, grid: AgeGrid, optimising: bool = True) -> "Scheme":
        """Return the same equations on these age cells."""
        return Scheme(self.model, self.habitat, grid, optimising, self.terms, self.multiples)

    def of_model(self, model: Model, optimising: bool = True) -> "Scheme":
        """Return the scheme of a model with the same stocks, water and ages."""
        terms = self.terms if model is self.model else None
        return Scheme(model, self.habitat, self.grid, optimising, terms, self.multiples)

    def with_stated_controls(self) -> "Scheme":
        """Return the scheme on which a policy for the case's own controls is simulated."""
        return self.of_model(self.model.with_stated_controls, optimising=False)

    def known(self, window: Window) -> Values:
        rule = self.age_rule(window.share)
        clock = self.clock(window.times[:, None, None], window.share * self.step, window.is_long_run)
        return self.at_ages(rule.ages, rule.widths) | clock

    def clock(self, times: Numbers, duration: float, is_long_run: bool) -> Values:
        """Return the symbols of the time, for steps of this duration."""
        period = self.model.period
        elapsed = LONG_RUN + 0 * times if is_long_run else times
        return {"@t": times % period if period else times, ELAPSED: elapsed, DURATION: duration}

    def at_ages(self, ages: Array, width: Numbers) -> Values:
        measured = {name: data.over_age(ages) for name, data in self.model.measured.items() if data.over_age}
        return {**self._constants, **measured, "@a": ages, WIDTH: width, SHEARED: float(not self.grid.is_graded)}

    @functools.cached_property
    def initial(self) -> list[Array]:
        """Each species' mean over each age cell, shaped (node, cell)."""
        return [self._cell_means(s.initial, f"species.{s.name}.initial") for s in self.model.species]

    def seed_stocks(self) -> list[Array]:
        """Return where the search for a steady state starts: with some of every species at every age and place."""
        least = _SETTINGS.least_seed * (max(largest(self.comm, stock) for stock in self.initial) or 1.0)
        multiples = self.multiples or [1.0] * len(self.names)
        return [multiple * np.maximum(stock, least) for multiple, stock in zip(multiples, self.initial, strict=True)]

    def _cell_means(self, formula: Expr, key: str) -> Array:
        """Return the formulas' means over each cell. `key` starts the keys of those that are checked on the way."""
        mean = np.zeros((self.nodes, self.cells))
        formula = averaged(formula, set())
        for offset in (np.arange(_SAMPLES) + 0.5) / _SAMPLES:
            values = self.at_ages(self.grid.nodes[:-1] + offset * self.grid.gaps, self.grid.gaps / (2 * _SAMPLES))
            self.model.check(self.comm, values, key)
            mean += evaluate(formula, values) / _SAMPLES
        return mean

    @functools.cached_property
    def passages(self) -> list[Passages | None]:
        """The moves of each species, if it moves."""
        found: list[Passages | None] = []
        for species, movement in zip(self.model.species, self.habitat.movements, strict=True):
            sample = partial(self._cell_means, key=f"species.{species.name}.fixed.")
            edges = sample if species.fixed or species.outflow else None
            shore = self.habitat.fished_shore(species.name)
            found.append(Passages(movement, self.grid, self.at_ages, self.clock, edges, shore) if movement else None)
        return found

    def _fixed_density_in(self, s: int, length: float) -> Array:
        passages = self.passages[s]
        known = self.known(Window(np.zeros(1), length))
        assert passages is not None
        return passages.any_transport.fixed_density(lambda formula: evaluate(averaged(formula, set()), known))

    def move(self, stocks: list[Array], span: float, time: float, is_long_run: bool = False) -> list[Array]:
        """Return each species, by age cell, after transport over a span that is about this time."""
        pairs = zip(self.passages, stocks, strict=True)
        return [each.of_ages(time, span, is_long_run)(stock) if each else stock for each, stock in pairs]

    def move_transposed(
        self, gradients: list[Array], span: float, time: float, is_long_run: bool = False
    ) -> list[Array]:
        pairs = zip(self.passages, gradients, strict=True)
        return [each.of_ages(time, span, is_long_run).transposed(g) if each else g for each, g in pairs]

    def probe(self) -> Values:
        """Return typical values of all symbols, alike on every rank."""
        values = self.known(Window(_PROBE_TIMES * self.oldest))
        sampled = {n: v for n, v in values.items() if np.ndim(v) == 2}
        rows = slice(None, None, self.nodes // 20 + 1)
        values |= {n: np.concatenate(self.comm.allgather(v[rows])) for n, v in sampled.items()}
        values |= dict.fromkeys(
            [*(share_of(c.name) for c in self.model.controls), *map(share, self.habitat.shares)], 1.0
        )
        values |= dict.fromkeys([*self.names, *self.model.totals, *self.model.integrals], self.size)
        return values | {c.name: inside(*self.model.bounds(c, values), PROBE_SHARE) for c in self.model.controls}

    def curvatures(self) -> list[float]:
        """Return the typical second derivative of profit in each control, per unit of water and time."""
        found = self.terms.curvatures(self.probe())
        sizes = [float(np.mean(np.nan_to_num(abs(curvature), posinf=0.0))) for curvature in found]
        return [
            self.comm.bcast(self.oldest * profit + cost) for profit, cost in zip(sizes[::2], sizes[1::2], strict=True)
        ]

    def _can_cap(self, removal: Removal) -> bool:
        control = removal.control
        others = [r for r in self.terms.rate_removals if r is not removal]
        alone = all(r.species != removal.species and r.control is not control for r in others)
        free = {"age", "time", *["space"] * (self.habitat.space is not None)} <= control.varies
        proportional = control.name not in names_in(derivative(removal.regardless, control.name))
        bounded = control.upper is not None and control.lower is not None
        return (
            alone
            and control.name not in self.terms.marketed
            and free
            and proportional
            and bounded
            and not anywhere(self.comm, evaluate(control.lower, self.probe()))
        )

    def check(self, window: Window, stocks: list[Array], controls: list[Array]) -> None:
        """Name a formula that fails on these stocks, given by age cell."""
        values = self.known(window) | {c.name: u for c, u in zip(self.model.controls, controls, strict=True)}
        values |= {name: at_age_nodes(stock) for name, stock in zip(self.names, stocks, strict=True)}
        self.model.check(self.comm, values, "totals.")
        self.model.check(self.comm, values | self._totals(window, values))

    def over_age(self, window: Window, density: Numbers) -> Numbers:
        shape = (len(window.times), self.nodes, self.cells + 1)
        weights = self.age_rule(window.share).weights
        if anp.shape(density) != shape:
            density = density + np.zeros(shape)
        return anp.reshape(anp.dot(anp.reshape(density, (-1, shape[2])), weights), (*shape[:2], 1))

    def _totals(self, window: Window, values: Values) -> Values:
        return self.totals(values, partial(self.over_age, window))

    def totals(self, values: Values, over_age: Callable[[Numbers], Numbers]) -> Values:
        """Return the totals at each place, and those of the whole water. `over_age` is the quadrature rule."""
        totals = self.terms.totals(values, over_age)
        if self.model.integrals:
            for name, by_node in self.terms.whole_totals(values | totals, over_age).items():
                totals[name] = self.summed(by_node)
        return totals

    def summed(self, by_node: Numbers) -> Numbers:
        """Return the integral over the water of values shaped (step, node, 1), which all ranks get."""
        return _over_ranks(anp.dot(by_node[:, :, 0], self.habitat.volumes), self.comm)[:, None, None]

    def _lagged(self, window: Window, values: Values) -> list[Numbers]:
        """Return the totals and stocks that the rates use. Each node has a copy of a total for the whole water."""
        nodes = np.zeros((len(window.times), self.nodes, 1))
        names = (*self.terms.unknown_totals, *self.terms.unknown_stocks)
        return [values[name] + nodes if name in self.model.integrals else values[name] for name in names]

    def at_rest(self, window: Window, stocks: list[Array], controls: list[Array]) -> Values:
        """Return all symbols if the stocks, given by age cell, stayed as they are."""
        steps = (len(window.times), self.nodes)
        values = self.known(window) | {c.name: u for c, u in zip(self.model.controls, controls, strict=True)}
        values |= {
            n: np.broadcast_to(at_age_nodes(s), (*steps, self.cells + 1))
            for n, s in zip(self.names, stocks, strict=True)
        }
        return values | self._totals(window, values)

    def guess(self, window: Window, stocks: list[Array], controls: list[Array]) -> list[Array]:
        """Return the unknowns of stocks `at_rest`."""
        values = self.at_rest(window, stocks, controls)
        births = [values[name][:, :, :1] for name in self.names]
        return births + self._lagged(window, values)

    def update(
        self, window: Window, incoming: Numbers, unknowns: Numbers, controls: Numbers, discount: float = 0.0
    ) -> Evaluation:
        """Return the unknowns that follow from these. Autograd can trace it in its three arrays."""
        terms = self.terms
        count = len(self.names)
        lagged = [*terms.unknown_totals, *terms.unknown_stocks]
        values = self.known(window) | {c.name: controls[i] for i, c in enumerate(self.model.controls)}
        values |= {name: unknowns[count + i] for i, name in enumerate(lagged)}
        rates = terms.rates(values, TRACED)
        for (name, climbed), strength in terms.taxis.items():
            assert self.habitat.climbing is not None
            drift = self.habitat.climbing.rate(
                values[name], values[climbed], strength(values, TRACED)[0], values[TRACE]
            )
            mortality = 3 * self.names.index(name)
            rates[mortality] = rates[mortality] + drift
        result = Evaluation([], 0.0)
        caps = rates[2::3]
        if self.capped:
            uppers = {c.name: self.model.bounds(c, values)[1] for c in self.model.controls if c.name in self.capped}
            most = terms.takes(values | uppers, TRACED)
            caps = [most[s] if name in self.capped.values() else caps[s] for s, name in enumerate(self.names)]
        for s, name in enumerate(self.names):
            arriving = None if incoming is None else incoming[s]
            own = Rates(rates[3 * s], rates[3 * s + 1], rates[3 * s + 2], caps[s])
            values[name] = self._cohorts(window, s, arriving, unknowns[s], own, discount, result)
            if self.model.species[s].fixed and (passages := self.passages[s]):
                held = self._fixed_density(s, window.share)
                values[name] = values[name] * ~passages.any_transport.is_fixed + held
        for control in dict.fromkeys(removal.control for removal in terms.rate_removals):
            shares = [
                result.removals[self.names.index(r.species)].share for r in terms.rate_removals if r.control is control
            ]
            values[control.name] = values[control.name] * functools.reduce(anp.minimum, shares)
        values |= self._totals(window, values)
        integrals = terms.other_integrals(values, partial(self.over_age, window))
        result.unknowns = terms.inflows(integrals, TRACED) + self._lagged(window, values)
        values[PROFIT] = integrals[PROFIT]
        result.profit = anp.dot(integrals[PROFIT][:, :, 0], self.habitat.volumes)
        if terms.has_market:
            once, *result.slacks = (
                (each + np.zeros((len(window.times), 1, 1)))[:, 0, 0] for each in terms.market(values, TRACED)
            )
            result.profit = result.profit + once / self.comm.size
        result.values = values
        return result

    def _cohorts(
        self,
        window: Window,
        s: int,
        incoming: Numbers,
        births: Numbers,
        rates: Rates,
        discount: float,
        result: Evaluation,
    ) -> Numbers:
        """Return one species' density at mid-step. All else about it is added to `result`.

        Over the exposure τ a share h = exp(−(mortality + hazard) τ / 2) survives each half, so h² n − h τ take leaves.
        A node on a fished shore feels only a part of its catch within the step, and so yields as a larger one would.
        """
        mortality, hazard, take, cap = rates
        exposure = self.age_rule(window.share).exposure
        movement = self.passages[s]
        felt = movement.felt(window) if movement else None
        if felt is not None:
            hazard = hazard * felt
        shape = (len(window.times), self.nodes, self.cells + 1)
        cohorts = Characteristics(
            shape,
            self.grid.gaps,
            movement.within(window) if movement else None,
            self.noise,
            self.rounding,
            window.shift,
            discount,
        )
        decay = anp.exp(mortality * (-exposure / 2))
        # exp(−z) and (1 − exp(−z))/z as fractions, which stay positive and need no case for z = 0.
        z = hazard * (exposure / 2)
        series = 1 + z * (0.5 + z * (1 / 6))
        escape = 1 / (1 + z * series)
        half = decay * escape
        survival = half * half
        if felt is not None:
            survival = survival - (decay * decay - survival) * (1 / felt - 1)
            cohorts.overdraws = True
        loss = None
        supply = None
        if self.terms.has_take[s]:
            loss = half * (take * exposure)
            supply = half / anp.maximum(cap * exposure, _SETTINGS.least_take * self.size)
            if felt is not None:
                supply = supply / felt
                take = take * felt
            cohorts.exempt = 2.0 * (take < 0)
        stock = characteristics.entering(incoming, births, survival, loss, supply, cohorts)
        result.entering.append(stock)
        if movement is not None and (shape[0] > 1 or window.shift is not None):
            stock = characteristics.non_negative(stock, cohorts.noise)
        middle = stock * (decay * (1 + escape))
        leaving = stock * survival
        removals = Removals(rates, half, felt=1.0 if felt is None else felt)
        if loss is not None:
            ratio = supply * stock + cohorts.exempt
            borne = characteristics.feasible(ratio, self.rounding)
            removals = removals._replace(ratio=ratio, share=borne)
            middle = middle - borne * (take * exposure)
            leaving = leaving - borne * loss
        result.leaving.append(leaving[-1, :, :-1])
        result.characteristics.append(cohorts)
        result.removals.append(removals)
        return middle * (series * escape * 0.5)

    def extremes(self, window: Window, evaluation: Evaluation) -> Extremes:
        """Return the extremes on this rank."""
        exposure = self.age_rule(window.share).exposure
        return Extremes(
            any(
                np.any(removals.rates.hazard * removals.felt > SATURATED / exposure) for removals in evaluation.removals
            ),
            any(np.any(stock[:, :, 0] < EMPTY * self.size) for stock in evaluation.entering),
        )

    def mean_over(self, part: str, values: Array) -> Array:
        """Return the mean of (step, node, age) over the nodes of a part."""
        weights = self.habitat.volumes * self.habitat.shares[part] / self.measure(part)
        return np.asarray(total(self.comm, np.einsum("n,knl->kl", weights, values)))

    def measure(self, part: str = "domain") -> float:
        return float(total(self.comm, self.habitat.volumes @ self.habitat.shares[part]))
