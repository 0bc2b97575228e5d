"""A well-mixed model through many periods at once.

Its arrays are so small that each operation costs the same whatever it holds. So only Newton's method for the stages
goes from step to step. The readings and the adjoint of all steps are computed together, on arrays whose last axes are
(step, time of the step, batch). The adjoint of a step is linear in the costate at its end, which leaves a short
recursion over the steps.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fe_harvest.families.spatial.batches.dynamics import BATCHES, DERIVATIVE, NODES, SpatialDynamics
from fe_harvest.families.spatial.batches.stage_solvers import solved_by_elimination
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.numerics.formulas import Formulas, add_to, product
from fe_harvest.numerics.kernel import SparseKernel, Values, derivative
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.dynamics import Drive, Period

_STAGES = len(NODES) - 1


class _Steps(NamedTuple):
    """The time steps of some periods."""

    lengths: Array
    #: The period of each step, counted from the first of them, and the first step of each period.
    periods: Array
    firsts: Array
    #: The symbols of time, shaped (step, time, 1).
    clock: Values


class WellMixedDynamics(SpatialDynamics):
    """A step in which a stock runs out, or in which Newton's method needs help, is left to the general method."""

    def __init__(self, problem: DiscreteProblem, drive: Drive, periods: int, halvings: int) -> None:
        super().__init__(problem, drive, periods, halvings)
        self._known = problem.parts["domain"].known
        self._rates, self._readings = self.equations.of_well_mixed()
        rates = [self._rates.formulas[name] for name in self._species]
        slopes = {
            (i, j): derivative(rate, name) for i, rate in enumerate(rates) for j, name in enumerate(self._species)
        }
        #: The rates, in the column after the last species, and their derivatives in the stocks.
        self._linearised = SparseKernel(slopes | {(i, len(rates)): rate for i, rate in enumerate(rates)})
        self._steps = functools.cache(self._steps_in)
        self._time_derivative = np.kron(np.eye(len(rates)), DERIVATIVE[:, 1:])[..., None]

    def _steps_in(self, numbers: range) -> _Steps:
        edges = [self._edges(number) for number in numbers]
        begins = np.concatenate([each[:-1] for each in edges])[:, None]
        ends = np.concatenate([each[1:] for each in edges])[:, None]
        periods = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
        times = self._times_within(begins, ends)
        clock = self._clock(times[..., None], (numbers.start + periods)[:, None, None])
        return _Steps((ends - begins)[:, 0], periods, np.flatnonzero(np.diff(periods, prepend=-1)), clock)

    def advance(self, state: Array, number: int, inputs: Values, like: Period | None = None) -> Period:
        found = self._advanced(state, range(number, number + 1), inputs, like)
        return found or super().advance(state, number, inputs, like)

    def advance_through(self, state: Array, count: int, inputs: Values) -> Period | None:
        return self._advanced(state, range(count), inputs, None)

    def _advanced(self, state: Array, numbers: range, inputs: Values, like: Period | None) -> Period | None:
        if self._has_floor.any():
            return None
        steps = self._steps(numbers)
        by_step = {name: each[steps.periods, None] for name, each in inputs.items() if np.ndim(each) == 2}
        by_step |= {name: each for name, each in steps.clock.items() if np.ndim(each)}
        values = self._known | steps.clock | inputs | by_step
        stocks = np.empty((len(self._species), len(steps.lengths), len(NODES), state.shape[-1]))
        start = state[0]
        with np.errstate(all="ignore"):
            for i, length in enumerate(steps.lengths):
                step = stocks[:, i]
                step[:] = start[:, None]
                if like:
                    guess = np.asarray(like.guesses[i])[0]
                    step += np.where(np.isnan(guess), 0.0, guess - guess[:, :1])
                now = {name: each[i, -_STAGES:] for name, each in by_step.items()}
                has_failed = self._solve_stages(step, length, values | now, least_iterations=1 if like else 2)
                if has_failed.any():
                    if self._is_rooted.any():
                        return None
                    step[..., has_failed] = np.nan
                start = step[:, -1]
            values |= dict(zip(self._species, stocks, strict=True))
            zeros = np.zeros(stocks.shape[1:])
            found = self._readings(values) | {name: values[name] for name in self._species}
        readings = {name: (each + zeros).reshape(-1, state.shape[-1]) for name, each in found.items()}
        adjoint = functools.cache(lambda: _Adjoint(self._rates, self._readings, self._species, values, steps.lengths))

        def pullback(costate: Array, weights: Values) -> tuple[Array, Values]:
            with np.errstate(all="ignore"):
                before, pulled = adjoint().pulled(costate[0], weights)
            return before[None], {
                name: np.add.reduceat(each, steps.firsts) if name in by_step else each.sum(axis=0)
                for name, each in pulled.items()
            }

        return Period(start[None].copy(), readings, pullback, list(stocks.swapaxes(0, 1)[:, None]))

    def _solve_stages(self, step: Array, length: float, values: Values, least_iterations: int) -> Array:
        """Solve a step, shaped (species, time, batch), in place. Return which simulations have failed."""
        count, _, batch = step.shape
        stages = step[:, 1:]
        values |= dict(zip(self._species, stages, strict=True))
        size = count * _STAGES
        system = np.empty((size, size + 1, batch))
        sides = system[:, size].reshape(count, _STAGES, batch)
        # A view of the entries that tie one species to another at the same stage.
        slopes = np.einsum("ikjkb->ijkb", system[:, :size].reshape(count, _STAGES, count, _STAGES, batch))
        time_derivative = self._time_derivative / length
        to_residual = -DERIVATIVE / length
        is_rooted = self._is_rooted.any()
        for iteration in range(1, BATCHES.most_iterations + 1):
            system[:, :size] = time_derivative
            sides[:] = to_residual @ step
            for (i, j), entry in self._linearised(values).items():
                if j == count:
                    sides[i] += entry
                else:
                    slopes[i, j] -= entry
            change = solved_by_elimination(system).reshape(stages.shape)
            if is_rooted:
                least = np.where(self._is_rooted & (stages > 0), BATCHES.least_left * stages, -np.inf)
                stages[:] = np.maximum(stages + change, least)
            else:
                stages += change
            if iteration >= least_iterations:
                changes = abs(change).max(axis=1) / (abs(step).max(axis=1) + self._least)
                if not (changes > self._tolerance).any():
                    break
        return np.asarray(~(changes <= self._tolerance).all(axis=0))


class _Adjoint:
    """The transposed derivative of some steps, whose symbols are `values`."""

    def __init__(self, rates: Formulas, readings: Formulas, species: list[str], values: Values, lengths: Array) -> None:
        self._species = {name: s for s, name in enumerate(species)}
        self._shape = steps, _, batch = values[species[0]].shape
        self._of_readings = readings.derivatives(values)
        self._of_rates = {
            key: np.broadcast_to(slope, self._shape)[:, 1:] for key, slope in rates.derivatives(values).items()
        }
        self._to_start = -DERIVATIVE[:, 0, None] / lengths[:, None, None]
        size = len(species) * _STAGES
        rows = np.arange(size).reshape(-1, _STAGES)
        system = np.zeros((size, 2 * size, steps, batch))
        system[:, :size] = np.kron(np.eye(len(species)), DERIVATIVE[:, 1:].T)[..., None, None] / lengths[:, None]
        system[:, size:] = np.eye(size)[..., None, None]
        for (name, other), slope in self._of_rates.items():
            if other in self._species:
                system[rows[self._species[other]], rows[self._species[name]]] -= slope.swapaxes(0, 1)
        #: By (species, stage) twice, then step and simulation: the inverse of the stages' transposed Jacobian.
        self._inverse = solved_by_elimination(system).reshape(*rows.shape, *rows.shape, steps, batch)
        #: By step: how the costate at its start answers to that at its end.
        self._transitions = np.einsum("tkz,ikjtb->tijb", self._to_start, self._inverse[:, :, :, -1])

    def pulled(self, costate: Array, weights: Mapping[str, Array]) -> tuple[Array, Values]:
        """Return the costate at the start, and by step the derivatives in the inputs."""
        weights = {name: each.reshape(self._shape) for name, each in weights.items()}
        direct = {name: weights[name] for name in self._species if name in weights}
        for (key, name), slope in self._of_readings.items():
            if key in weights:
                add_to(direct, {name: product(weights[key], slope)})
        forcing = np.array([direct.pop(name, np.zeros(self._shape)) for name in self._species])
        multipliers = np.einsum("ikjltb,jtlb->itkb", self._inverse, forcing[:, :, 1:])
        offsets = forcing[:, :, 0] + (self._to_start * multipliers).sum(axis=2)
        ends = np.empty(offsets.shape)
        for i in reversed(range(self._shape[0])):
            ends[:, i] = costate
            costate = offsets[:, i] + (self._transitions[i] * costate).sum(axis=1)
        multipliers += np.einsum("ikjtb,jtb->itkb", self._inverse[:, :, :, -1], ends)
        pulled = {name: each.sum(axis=1) for name, each in direct.items()}
        for (key, name), slope in self._of_rates.items():
            if name not in self._species:
                add_to(pulled, {name: product(multipliers[self._species[key]], slope).sum(axis=1)})
        return costate, pulled
