"""An age model for a batch of simulations whose parameters differ, on the scheme of `scheme/`.

Without a water the simulations are the scheme's nodes, between which nothing moves. In a water they run one by one.
Autograd follows the inputs through a window's equations. The movement is no formula that it could follow, so the
derivative in a parameter of it is a difference of the Lagrangian, which needs no solve.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import autograd.numpy as anp
import numpy as np
import ufl

from fe_harvest.errors import InputError
from fe_harvest.families.age import describe
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.saved import saved_stock
from fe_harvest.families.age.scheme.grid import AgeGrid, at_age_nodes
from fe_harvest.families.age.scheme.habitat import Habitat
from fe_harvest.families.age.scheme.implicit import adjoint, imbalance, solve_window
from fe_harvest.families.age.scheme.lowered import PROFIT as PROFIT_AT_NODES
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.scheme.terms import SHEARED, averaged
from fe_harvest.families.age.scheme.window import Evaluation, Window
from fe_harvest.families.age.seasons import cells_for_seasons
from fe_harvest.families.assembly.simulator import ContinuousSimulator
from fe_harvest.geometry.crs import Projection
from fe_harvest.numerics.formulas import add_to
from fe_harvest.numerics.kernel import Expr, Kernel, Numbers, Values, names_in
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.numerics.tracing import TRACED, with_pullback
from fe_harvest.problem.dynamics import PROFIT, TERMINAL, Drive, Dynamics, Period, Quadrature, reading
from fe_harvest.problem.outcome import Outcome, Saved, Summary
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class AgeBatchSettings:
    """How fine the first age cells are, and how many simulations run at once."""

    #: The cells before any halving, unless the case gives them, and the fewest steps of a period.
    cells: int = 24
    fewest_steps: int = 4
    #: A batch without a water has about so many cells, and a window so many values.
    batch_cells: int = 8000
    window_points: int = 35_000
    #: The relative step of the difference in a parameter of the movement.
    difference: float = 1e-6
    #: The initial stock is averaged over so many points of each cell.
    samples: int = 4


_SETTINGS = AgeBatchSettings()
_STATE = "@state"


class _Driven(Scheme):
    """A scheme whose "controls" are the values of the inputs `given`, from which the policy makes the efforts."""

    given: list[str]
    policy: Kernel
    _inputs: Values

    def known(self, window: Window) -> Values:
        return super().known(window) | getattr(self, "_inputs", {})

    def efforts(self, window: Window, inputs: Numbers) -> list[Numbers]:
        self._inputs = {name: inputs[i] for i, name in enumerate(self.given)}
        return [each + np.zeros((1, self.nodes, 1)) for each in self.policy(self.known(window), TRACED)]

    def update(
        self, window: Window, incoming: Numbers, unknowns: Numbers, controls: Numbers, discount: float = 0.0
    ) -> Evaluation:
        return super().update(window, incoming, unknowns, self.efforts(window, controls))

    def summed(self, by_node: Numbers) -> Numbers:
        """Without a water each node is a simulation, and is its own whole."""
        return super().summed(by_node) if self.habitat.space else by_node


class _Solved(NamedTuple):
    window: Window
    #: The move that leads into it, the stocks before and after that move, and its unknowns.
    lead: tuple[float, float]
    before: list[Array]
    arriving: list[Array]
    unknowns: list[Array]


class AgeDynamics(Dynamics):
    """Its state is what leaves a step, shaped (owned node, age cell, species, batch)."""

    def __init__(self, scheme: Scheme, drive: Drive) -> None:
        model = scheme.model
        habitat = scheme.habitat
        self.scheme = scheme
        self.drive = drive
        self.comm = scheme.comm
        self.patch = habitat.patch
        self.halo = habitat.halo
        self.volumes = habitat.volumes
        self.known = habitat.known
        self.period = model.period or 1.0
        self._steps = round(self.period / scheme.step)
        self._has_water = habitat.space is not None
        self.batch_size = 1 if self._has_water else max(1, _SETTINGS.batch_cells // scheme.cells)
        self.bytes_kept = 24.0 * self.comm.allreduce(scheme.nodes) * scheme.cells * len(scheme.names) * self._steps
        variable = {*scheme.names, *model.totals, *model.integrals}
        efforts = [
            averaged(_within(drive.policy[each.name], each.lower, each.upper), variable) for each in model.controls
        ]
        self._policy = Kernel(efforts)
        self._given = sorted(names_in(*model.terms.values()) & drive.inputs)
        moving = [
            term for s in model.species for term in (s.diffusion, *s.flow, *s.fixed.values(), *s.outflow.values())
        ]
        moving += [term for each in model.species for other, term in each.taxis.items() if other in model.measured]
        self._moving = sorted(names_in(*moving) & drive.inputs) if self._has_water else []
        self._initial = Kernel([averaged(each.initial, set()) for each in model.species])
        self._terminal = Kernel([averaged(model.terminal, variable)])
        self._driven = functools.lru_cache(maxsize=2 + len(self._moving))(self._new_driven)

    def _new_driven(self, batch: int, moving: tuple[float, ...]) -> _Driven:
        scheme = self.scheme
        model = replace(
            scheme.model, parameters={**scheme.model.parameters, **dict(zip(self._moving, moving, strict=True))}
        )
        habitat = Habitat(model, scheme.habitat.space) if moving else copy.copy(scheme.habitat)
        if not self._has_water:
            habitat.volumes = np.ones(batch)
            habitat.shares = {"domain": np.ones(batch)}
        driven = _Driven(model, habitat, scheme.grid, False, scheme.terms)
        driven.given = self._given
        driven.policy = self._policy
        return driven

    def _scheme_for(self, inputs: Values, batch: int) -> _Driven:
        for name in (name for name in self._moving if np.ndim(inputs[name]) > 1):
            raise InputError(
                f"noise.{name} has a `range`, and the movement of an age model takes only noise without one"
            )
        return self._driven(batch, tuple(float(inputs[name][0]) for name in self._moving))

    def _as_nodes(self, value: Numbers) -> Numbers:
        """In the scheme the batch is the axis of the nodes, or has length one."""
        return anp.reshape(value, (-1, 1))

    def _stocks(self, state: Numbers) -> list[Numbers]:
        return [state[:, :, s, 0] if self._has_water else state[0, :, s].T for s in range(len(self.scheme.names))]

    def _state(self, stocks: list[Numbers]) -> Numbers:
        stacked = anp.stack(stocks, axis=2)
        return stacked[..., None] if self._has_water else anp.transpose(stacked, (1, 2, 0))[None]

    def _pulled(self, name: str, derivative: Array, inputs: Values) -> Array:
        """Each rank has found its own part of the derivative in an input for the whole water."""
        derivative = derivative.reshape(inputs[name].shape)
        return np.asarray(total(self.comm, derivative)) if inputs[name].ndim == 1 else derivative

    def start(self, inputs: Values, batch: int) -> tuple[Array, Callable[[Array], Values]]:
        scheme = self.scheme
        grid = scheme.grid
        zeros = np.zeros((scheme.nodes if self._has_water else batch, scheme.cells))

        def first(values: Values) -> Values:
            given = {name: self._as_nodes(each) for name, each in values.items()}
            stocks = [zeros] * len(scheme.names)
            for offset in (np.arange(_SETTINGS.samples) + 0.5) / _SETTINGS.samples:
                known = scheme.at_ages(grid.nodes[:-1] + offset * grid.gaps, grid.gaps / (2 * _SETTINGS.samples))
                stocks = [
                    a + b / _SETTINGS.samples for a, b in zip(stocks, self._initial(known | given, TRACED), strict=True)
                ]
            return {_STATE: self._state(stocks)}

        found, pullback = with_pullback(first, {name: inputs[name] for name in self._given if name in inputs})
        return found[_STATE], lambda costate: {
            n: self._pulled(n, e, inputs) for n, e in pullback({_STATE: costate}).items()
        }

    def state_of(self, saved: Saved) -> Array:
        return np.stack(saved_stock(saved)(self.scheme), axis=2)[..., None]

    def quadrature(self, number: int) -> Quadrature:
        step = self.scheme.step
        times = number * self.period + (np.arange(self._steps) + 0.5) * step

        def at(time: float) -> Array:
            before = int(np.clip((time - times[0]) // step, 0, len(times) - 2))
            weights = np.zeros(len(times))
            share = (time - times[before]) / step
            weights[before : before + 2] = (1 - share, share)
            return weights

        return Quadrature(times, np.full(len(times), step), at)

    def _whole(self, scheme: _Driven, by_node: Numbers) -> Numbers:
        """Return the sum over the water of values shaped (step, node, 1), as (step, batch)."""
        return scheme.summed(by_node)[:, :, 0]

    def _readings(self, scheme: _Driven, window: Window, evaluation: Evaluation) -> Values:
        model = scheme.model
        values = evaluation.values
        zeros = np.zeros((len(window.times), scheme.nodes, 1))

        def integral(density: Numbers) -> Numbers:
            return self._whole(scheme, scheme.over_age(window, density))

        once = scheme.terms.market(values, TRACED)[0] + (zeros[:, :1] if self._has_water else zeros)
        found = {PROFIT: self._whole(scheme, values[PROFIT_AT_NODES]) + once[:, :, 0]}
        for name, removals in zip(scheme.names, evaluation.removals, strict=True):
            found[reading("stock", name)] = integral(values[name])
            found[reading("catch", name)] = integral(
                removals.rates.hazard * values[name] + removals.rates.take * removals.share
            )
        for control in model.controls:
            shares = scheme.habitat.shares[control.on][:, None]
            measure = scheme.oldest * self.scheme.measure(control.on)
            found[reading("effort", control.name)] = integral(values[control.name] * shares) / measure
        found |= {name: values[name][:, :, 0] for name in model.whole_totals}
        parts = {control.name: scheme.habitat.shares[control.on][:, None] > 0 for control in model.controls}
        for name in self.drive.local:
            local = values[name] * parts.get(name, 1.0) + zeros + (0 if name in model.totals else 0 * scheme.grid.nodes)
            found[name] = (
                anp.transpose(local, (1, 2, 0))[..., None] if self._has_water else anp.transpose(local, (2, 0, 1))[None]
            )
        return found

    def advance(self, state: Array, number: int, inputs: Values, like: Period | None = None) -> Period:
        batch = state.shape[-1]
        scheme = self._scheme_for(inputs, batch)
        given = [self._as_nodes(inputs[name]) for name in self._given]
        times = self.quadrature(number).times
        length = (
            1 if self._has_water else max(1, min(scheme.cells // 3, _SETTINGS.window_points // (batch * scheme.cells)))
        )
        stocks = self._stocks(state)
        solved: list[_Solved] = []
        pieces = []
        for first in range(0, len(times), length):
            window = Window(times[first : first + length])
            begin = window.times[0] - scheme.step / 2
            lead = (scheme.step, begin) if number or first else (scheme.step / 2, scheme.step / 2)
            arriving = scheme.move(stocks, *lead)
            incoming = [np.maximum(each, 0.0) for each in arriving]
            if like:
                guess: list[Array] = like.guesses[len(solved)]  # type: ignore[assignment]
            else:
                guess = scheme.guess(window, incoming, scheme.efforts(window, given))
            with np.errstate(all="ignore"):
                unknowns, evaluation = solve_window(scheme, window, incoming, given, guess)
                pieces.append(self._readings(scheme, window, evaluation))
            solved.append(_Solved(window, lead, stocks, arriving, unknowns))
            stocks = evaluation.leaving
        readings = {name: np.concatenate([each[name] for each in pieces], axis=-2) for name in pieces[0]}

        def pullback(costate: Array, weights: Values) -> tuple[Array, Values]:
            prices = self._stocks(costate)
            pulled: Values = {}
            for w, each in reversed(list(enumerate(solved))):
                own = {name: weight[..., w * length : (w + 1) * length, :] for name, weight in weights.items()}
                prices = self._transposed(each, inputs, prices, own, pulled)
            return self._state(prices), pulled

        return Period(self._state(stocks), readings, pullback, [each.unknowns for each in solved])

    def _transposed(
        self, solved: _Solved, inputs: Values, prices: list[Array], weights: Values, pulled: Values
    ) -> list[Array]:
        batch = 1 if self._has_water else len(prices[0])
        scheme = self._scheme_for(inputs, batch)
        window = solved.window
        given = [self._as_nodes(inputs[name]) for name in self._given]

        def objective(evaluation: Evaluation, of: _Driven = scheme) -> Numbers:
            readings = self._readings(of, window, evaluation)
            # All ranks have the readings for the whole water, so each counts its share of them.
            sums = (
                anp.sum(readings[name] * each) / (self.comm.size if each.ndim == 2 else 1)
                for name, each in weights.items()
            )
            return sum((*sums, *(anp.sum(n * price) for n, price in zip(evaluation.leaving, prices, strict=True))))

        incoming = [np.maximum(each, 0.0) for each in solved.arriving]
        found = adjoint(scheme, window, incoming, solved.unknowns, given, objective, tolerance=self.drive.tolerance)
        derivatives = {
            name: self._pulled(name, each, inputs) for name, each in zip(self._given, found.controls, strict=True)
        }

        def lagrangian(of: _Driven) -> float:
            moved = [np.maximum(each, 0.0) for each in of.move(solved.before, *solved.lead)]
            evaluation = of.update(window, moved, solved.unknowns, given)
            owed = imbalance(self.comm, found.multipliers, solved.unknowns, evaluation)
            return float(total(self.comm, float(objective(evaluation, of)))) + owed

        here = lagrangian(scheme) if self._moving else 0.0
        for name in self._moving:
            step = _SETTINGS.difference * (abs(float(inputs[name][0])) or 1.0)
            moved = self._scheme_for(inputs | {name: inputs[name] + step}, batch)
            derivatives[name] = derivatives[name] + (lagrangian(moved) - here) / step
        add_to(pulled, derivatives)
        assert found.incoming is not None
        kept = [part * (stock > -scheme.noise) for part, stock in zip(found.incoming, solved.arriving, strict=True)]
        return scheme.move_transposed(kept, *solved.lead)

    def seen(
        self, state: Array, number: int, inputs: Values
    ) -> tuple[Values, Callable[[Values], tuple[Array, Values]]]:
        """The stocks are those that left the last step, by age cell. They have half a step still to move."""
        scheme = self._scheme_for(inputs, state.shape[-1])
        model = scheme.model
        grid = scheme.grid
        known = scheme.at_ages(grid.nodes[:-1] + grid.gaps / 2, grid.gaps) | {SHEARED: 0.0}
        known |= scheme.clock(number * self.period + 1e-9 * scheme.step, 0.0, False) | {
            each.name: 0.0 for each in model.controls
        }
        zeros = np.zeros((1, scheme.nodes, scheme.cells))
        span = (scheme.step / 2, number * self.period)

        def over_age(density: Numbers) -> Numbers:
            return anp.dot(density + zeros, grid.gaps)[..., None]

        def observed(given: Values) -> Values:
            values: Values = known | {name: self._as_nodes(each) for name, each in given.items() if name != _STATE}
            values |= {name: each[None] for name, each in zip(scheme.names, self._stocks(given[_STATE]), strict=True)}
            values |= scheme.totals(values, over_age)
            found = {reading("stock", name): self._whole(scheme, over_age(values[name]))[0] for name in scheme.names}
            found[TERMINAL] = self._whole(scheme, over_age(self._terminal(values, TRACED)[0]))[0]
            found |= {name: values[name][0] for name in model.totals}
            found |= {name: values[name][0, :, 0] for name in model.whole_totals}
            return {name: found[name] for name in sorted(self.drive.seen)}

        moved = self._state(scheme.move(self._stocks(state), *span)) if number else state
        given = {name: inputs[name] for name in self._given if name in inputs} | {_STATE: moved}

        def pullback(weights: Values) -> tuple[Array, Values]:
            shares = {name: each / (self.comm.size if each.ndim == 1 else 1) for name, each in weights.items()}
            pulled = with_pullback(observed, given)[1](shares)
            costate = pulled.pop(_STATE)
            if number:
                costate = self._state(scheme.move_transposed(self._stocks(costate), *span))
            return costate, {name: self._pulled(name, each, inputs) for name, each in pulled.items()}

        with np.errstate(all="ignore"):
            return observed(given), pullback

    def age_weights(self, name: str, ages: Array) -> Array:
        if name in self.scheme.model.totals:
            return super().age_weights(name, ages)
        nodes = self.scheme.age_rule(1.0).ages
        return np.column_stack(
            [np.interp(ages, nodes, unit) * (ages <= self.scheme.oldest) for unit in np.eye(len(nodes))]
        )

    def facts(self) -> Summary:
        return describe.resolution(self.scheme)

    def described(self, state: Array, number: int, inputs: Values) -> Outcome:
        scheme = self.scheme
        stocks = self._scheme_for(inputs, 1).move(self._stocks(state), scheme.step / 2, number * self.period)
        spreads = {
            name: {
                "min": smallest(self.comm, each),
                "max": largest(self.comm, each),
                "mean": float(total(self.comm, self.volumes @ each.mean(axis=1))) / scheme.measure(),
            }
            for name, each in zip(scheme.names, stocks, strict=True)
        }
        fields = {f"stock_{name}": at_age_nodes(each)[None] for name, each in zip(scheme.names, stocks, strict=True)}
        return Outcome({"species": spreads}, fields={"today": describe.as_fields(scheme, [0], fields, "state")})


def _within(effort: Expr, lower: Expr | None, upper: Expr | None) -> Expr:
    effort = effort if lower is None else ufl.conditional(ufl.lt(effort, lower), lower, effort)
    return effort if upper is None else ufl.conditional(ufl.gt(effort, upper), upper, effort)


class AgeSimulator(ContinuousSimulator):
    @functools.cached_property
    def _cells(self) -> int:
        model = self.model
        periods = model.number(model.oldest_age) / self.period
        wanted = model.age_cells or max(_SETTINGS.cells, math.ceil(_SETTINGS.fewest_steps * periods))
        with journal.without_notes():
            return cells_for_seasons(replace(model, period=self.period, age_cells=wanted), wanted)

    @functools.cached_property
    def _resolution(self) -> Resolution:
        return Resolution(replace(self.model, period=None), self.comm, self._cells, 1, optimising=False, copies=False)

    @functools.cached_property
    def _copies(self) -> Resolution:
        if self.comm.size == 1 or (self.model.domain and self.model.domain.mesh is not None):
            return self._resolution
        return Resolution(replace(self.model, period=None), MPI.COMM_SELF, self._cells, 1, optimising=False)

    def mesh_sizes(self) -> list[int]:
        levels = self._resolution.levels
        return [levels.space(level).size for level in range(self._resolution.top + 1)] if levels else [1]

    def projection(self) -> Projection | None:
        return self._resolution.levels.space(0).projection if self._resolution.levels else None

    def dynamics(
        self, drive: Drive, periods: int, mesh: int = -1, halvings: int = 0, copies: bool = False
    ) -> AgeDynamics:
        below = (self._resolution.top - mesh) if mesh >= 0 else -1 - mesh
        resolution = self._copies if copies else self._resolution
        space = resolution.levels.space(max(resolution.top - below, 0)) if resolution.levels else None
        model = self.with_policy(drive.policy)
        grid = AgeGrid(model.number(model.oldest_age), self._cells * 2**halvings)
        return AgeDynamics(Scheme(model, Habitat(model, space), grid, optimising=False), drive)
