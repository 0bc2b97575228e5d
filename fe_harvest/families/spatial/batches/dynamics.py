"""A spatial model from period to period, by Radau collocation of fifth order on fixed steps.

The stages V of a step from the stock v solve  volumes · (D V + d v) = rates(V). Without a water Newton's method does
that. In one, the factors of an earlier Jacobian serve for as long as they converge fast, in the adjoint too.
Where a fixed catch empties the water within a step, no polynomial follows the stock. That step of that simulation is
then three steps of backward Euler, as long as Radau's weights, so that the catch still balances.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fe_harvest.families.spatial.batches.stage_solvers import DenseStages, SparseStages, StageSolver
from fe_harvest.families.spatial.batches.state_equations import StateEquations
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.equations.scarcity import has_root_of
from fe_harvest.families.spatial.solutions import describe, saved
from fe_harvest.families.spatial.solutions.time_grids import landmarks
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.model.spatial_form import ACCRUAL
from fe_harvest.model.turning_points import apart
from fe_harvest.numerics.formulas import Formulas, add_to
from fe_harvest.numerics.kernel import ZERO, Kernel, Values
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.problem.dynamics import INSIDE, Drive, Dynamics, Period, Quadrature
from fe_harvest.problem.outcome import Outcome, Saved, Summary
from fe_harvest.problem.time_grid import TimeGrid, lagrange


@dataclass(frozen=True)
class BatchSettings:
    """How the steps are chosen and solved."""

    #: Before any halving, a step lasts at most so many of the stock's own times, and a period has `most_steps`.
    longest_step: float = 3.0
    most_steps: int = 8
    most_iterations: int = 40
    #: Factors are renewed once an iteration leaves more than this share of the error.
    slow: float = 0.3
    #: Newton's method leaves a stock under a root or a logarithm at least this share of itself.
    least_left: float = 0.05
    #: A batch has about so many stocks at nodes.
    batch_nodes: int = 4000
    #: A stock below this share of its typical size counts as that.
    negligible: float = 1e-30
    #: The same for a stock that a fixed catch can empty, where the cut in that catch leaves rounding errors.
    gone: float = 1e-5


BATCHES = BatchSettings()
_UNIT_STEP = TimeGrid(np.array([0.0, 1.0]), 0.0)
#: The start and the stages of a step of length 1, their weights, and the map from their values to the stages' rates.
NODES = np.append(0.0, _UNIT_STEP.times)
_WEIGHTS = np.append(0.0, _UNIT_STEP.weights)
(DERIVATIVE,) = _UNIT_STEP.step_derivatives
_EULER = np.diff(np.eye(len(NODES)), axis=0) / _UNIT_STEP.weights[:, None]


class _Step(NamedTuple):
    #: Its place in the period and its length, by which factors are shared.
    kind: tuple[int, float]
    #: The stocks at its start and its stages, shaped (node, species, time, batch), and the inputs at those moments.
    stocks: Array
    inputs: Values
    #: Which simulations take it by backward Euler.
    is_euler: Array

    def applied(self, product: Callable[[Array], Array]) -> Array:
        """Return a product with each simulation's own map from the stocks to the stages' rates."""
        return (
            np.where(self.is_euler, product(_EULER), product(DERIVATIVE))
            if self.is_euler.any()
            else product(DERIVATIVE)
        )


class SpatialDynamics(Dynamics):
    """Its state is shaped (owned node, species, batch). The problem is that of the drive's policy, on nodal points."""

    def __init__(self, problem: DiscreteProblem, drive: Drive, periods: int, halvings: int) -> None:
        model = problem.model
        space = problem.space
        self.problem = problem
        self.drive = drive
        self.comm = space.comm
        self.patch = space.patch
        self.halo = space.halo
        self.volumes = space.volumes
        owned = np.arange(space.halo.owned)
        self.known = model.values_at(Points(space, space.x[owned], space.volumes, owned), axes=1)
        self.period = model.period or 1.0
        self.equations = StateEquations(problem, drive)
        self.batch_size = max(1, BATCHES.batch_nodes // (space.size * problem.count**2))
        self._species = self.equations.species
        self._initial = Formulas({each.name: each.initial for each in model.species}, drive.inputs)
        end = periods * self.period
        marks = np.append(landmarks(model, end), self.period * np.arange(periods))
        self._marks = np.concatenate([[0.0], apart(marks, end), [end]])
        steps = np.clip(np.ceil(self.period * problem.rate / BATCHES.longest_step), 1, BATCHES.most_steps)
        self._longest = self.period / steps
        self._halvings = halvings
        self._edges = functools.cache(self._edges_in)
        self.bytes_kept = 8.0 * len(NODES) * space.size * (problem.count + 2) * len(self._edges(0))
        self._least = BATCHES.negligible * problem.typical[: problem.count, None]
        self._is_rooted = np.array([has_root_of(model, name) for name in self._species])[:, None, None]
        self._has_floor = np.array([name in problem.floors for name in self._species])[:, None, None]
        self._least = np.where(
            self._has_floor[..., 0], BATCHES.gone * problem.typical[: problem.count, None], self._least
        )
        # Newton's method squares the error, but not across the kink at which a catch is cut.
        is_exact = not (self.patch.dimension or self._has_floor.any())
        #: The relative change at which a step's iteration ends.
        self._tolerance = drive.tolerance**0.55 if is_exact else drive.tolerance
        self._floors = Kernel([ZERO if each.floor is None else each.floor for each in model.species])
        self._solvers: dict[tuple[int, float], StageSolver] = {}

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()

    def facts(self) -> Summary:
        return dict(self.problem.space.facts())

    def start(self, inputs: Values, batch: int) -> tuple[Array, Callable[[Array], Values]]:
        known = self.known | inputs
        zeros = np.zeros((self.halo.owned, batch))
        state = np.stack([each + zeros for each in self._initial(known).values()], axis=1)

        def pullback(costate: Array) -> Values:
            return self._initial.pullback(
                self.comm, known, dict(zip(self._species, costate.swapaxes(0, 1), strict=True))
            )

        return state, pullback

    def state_of(self, earlier: Saved) -> Array:
        return saved.stock(earlier, self.problem)[..., None]

    def _edges_in(self, number: int) -> Array:
        first, last = np.searchsorted(self._marks, self.period * (np.array([number, number + 1]) - 1e-6))
        marks = self._marks[first : last + 1]
        counts = np.ceil(np.diff(marks) / self._longest - 1e-6).clip(1).astype(int) * 2**self._halvings
        pieces = (np.linspace(*ends, count + 1)[1:] for ends, count in zip(pairwise(marks), counts, strict=True))
        return np.concatenate([marks[:1], *pieces])

    def quadrature(self, number: int) -> Quadrature:
        edges = self._edges(number)
        lengths = np.diff(edges)

        def at(time: float) -> Array:
            step = int(np.clip(np.searchsorted(edges, time + INSIDE * self.period) - 1, 0, len(lengths) - 1))
            weights = np.zeros((len(lengths), len(NODES)))
            weights[step] = lagrange(NODES, np.array([(time - edges[step]) / lengths[step]]))[0].round(14)
            return weights.ravel()

        return Quadrature(
            (edges[:-1, None] + np.outer(lengths, NODES)).ravel(), np.outer(lengths, _WEIGHTS).ravel(), at
        )

    def _times_within(self, begin: Array | float, end: Array | float) -> Array:
        """Return the start and the stages of a step, each just inside it, so that a jump at its edge stays outside."""
        inside = INSIDE * self.period
        return np.asarray(np.clip(begin + (end - begin) * NODES, begin + inside, end - inside))

    def _clock(self, times: Array | float, number: Array | int) -> Values:
        return {ELAPSED: times, "@t": times - number * (self.problem.model.period or 0.0), ACCRUAL: 1.0}

    def advance(self, state: Array, number: int, inputs: Values, like: Period | None = None) -> Period:
        batch = state.shape[-1]
        repeated = {name: np.concatenate([each] * len(NODES), axis=-1) for name, each in inputs.items()}
        steps = []
        pieces = []
        with np.errstate(all="ignore"):
            for i, (begin, end) in enumerate(pairwise(self._edges(number))):
                known = repeated | self._clock(np.repeat(self._times_within(begin, end), batch), number)
                stocks = np.repeat(state[:, :, None], len(NODES), axis=2)
                if like:
                    guess: Array = like.guesses[i]  # type: ignore[assignment]
                    stocks = np.where(np.isnan(guess), stocks, stocks + guess - guess[:, :, :1])
                steps.append(_Step((i >> self._halvings, round(end - begin, 10)), stocks, known, np.zeros(batch, bool)))
                self._solve(steps[-1])
                state = stocks[:, :, -1]
                pieces.append(self.equations.readings(_by_moment(stocks), known))
        readings = {name: np.concatenate([each[name] for each in pieces]).reshape(-1, batch) for name in pieces[0]}
        for s, name in enumerate(self._species):
            if name in self.drive.local or not self.patch.dimension:
                local = np.concatenate([step.stocks[:, s] for step in steps], axis=1)
                readings[name] = local[:, None] if self.patch.dimension else local[0]

        def pullback(costate: Array, weights: Values) -> tuple[Array, Values]:
            pulled: Values = {}
            with np.errstate(all="ignore"):
                for i, step in reversed(list(enumerate(steps))):
                    span = slice(i * len(NODES), (i + 1) * len(NODES))
                    costate = self._transposed(step, costate, {n: e[..., span, :] for n, e in weights.items()}, pulled)
            return costate, pulled

        return Period(state.copy(), readings, pullback, [step.stocks for step in steps])

    def _solver(self, step: _Step, inputs: Values, is_renewed: bool) -> StageSolver:
        stages = step.stocks[:, :, 1:]
        derivative = step.applied(lambda each: each[:, 1:, None]) / step.kind[1]
        entries = self.equations.jacobian(_by_moment(stages), inputs)
        if not self.patch.dimension:
            return DenseStages(derivative, entries, stages.shape)
        if is_renewed and step.kind in self._solvers:
            self._solvers.pop(step.kind).close()
        if step.kind not in self._solvers:
            self._solvers[step.kind] = SparseStages(self.problem, derivative, entries, stages.shape)
        return self._solvers[step.kind]

    def _sizes(self, array: Array) -> Array:
        """Return the greatest size of each species in each simulation. NaN counts as infinite."""
        sizes = np.where(np.isnan(array), np.inf, abs(array)).max(axis=(0, 2), initial=0.0)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return np.asarray(sizes)

    def _iterate(self, step: _Step, inputs: Values, improve: Callable[[StageSolver], Array]) -> Array:
        """Call `improve` until the relative changes that it returns are small. Return which simulations failed."""
        tolerance = self._tolerance
        changes = np.full(step.stocks.shape[-1], np.inf)
        is_slow = False
        for _ in range(BATCHES.most_iterations):
            before = changes
            changes = improve(self._solver(step, inputs, is_slow))
            is_open = (changes > tolerance) & np.isfinite(changes)
            if not is_open.any():
                break
            is_slow = not is_slow and bool(np.any(is_open & (changes > BATCHES.slow * before)))
            is_slow |= bool(step.is_euler.any())
        return np.asarray(~(changes <= tolerance))

    def _solve(self, step: _Step) -> None:
        """Solve for the step's stages in place."""
        stocks = step.stocks
        stages = stocks[:, :, 1:]
        inputs = _at_stages(step)
        masses = self.volumes[:, None, None, None] / step.kind[1]
        is_limited = self._is_rooted.any() or self._has_floor.any()
        if is_limited:
            zeros = np.zeros(_by_moment(stages)[:, 0].shape)
            floors = np.stack([each + zeros for each in self._floors(self.known | inputs)], axis=1).reshape(
                stages.shape
            )
            # Just above its floor a stock has the slope of the cut, which at the floor itself it may lack.
            near = self._least[..., None] / 100

        def improve(solver: StageSolver) -> Array:
            rates = self.equations.rates(_by_moment(stages), inputs).reshape(stages.shape)
            change = solver.solve(rates - masses * step.applied(lambda each: each @ stocks))
            moved = stages + change
            if is_limited:
                # A harvest bends sharply where its stock ends, so Newton's method looks there before it goes below.
                least = np.where(self._is_rooted, BATCHES.least_left * stages, -np.inf)
                least = np.where(self._has_floor, floors + near, least)
                moved = np.where(stages > least, np.maximum(moved, least), moved)
            stages[:] = moved
            return np.asarray((self._sizes(change) / (self._sizes(stocks) + self._least)).max(axis=0))

        has_failed = self._iterate(step, inputs, improve)
        if self._has_floor.any():
            has_overshot = self._has_floor & (stages < floors - near) & (stocks[:, :, :1] >= floors - near)
            has_failed |= self._sizes(1.0 * has_overshot).any(axis=0)
        if is_limited and has_failed.any():
            step.is_euler[:] = has_failed
            stages[..., has_failed] = stocks[:, :, :1][..., has_failed]
            self.close()
            has_failed = self._iterate(step, inputs, improve)
        stocks[..., has_failed] = np.nan

    def _transposed(self, step: _Step, costate: Array, weights: Values, pulled: Values) -> Array:
        """Add the step's part of the derivatives in the inputs to `pulled`, and return the costate at its start."""
        stocks = step.stocks
        stages = _by_moment(stocks[:, :, 1:])
        batch = stocks.shape[-1]
        whole = {name: each.ravel() for name, each in weights.items() if name not in self._species}
        forcing = np.zeros(stocks.shape)
        found: Values = {}
        if whole:
            direct, found = self.equations.pulled(_by_moment(stocks), step.inputs, None, whole)
            forcing += direct.reshape(stocks.shape)
        for s, name in enumerate(self._species):
            forcing[:, s] += np.reshape(weights[name], forcing[:, s].shape) if name in weights else 0.0
        forcing[:, :, -1] += costate
        inputs = _at_stages(step)
        masses = self.volumes[:, None, None, None] / step.kind[1]
        multipliers = np.zeros(forcing[:, :, 1:].shape)
        residual = forcing[:, :, 1:]
        through_rates: Values = {}

        def improve(solver: StageSolver) -> Array:
            nonlocal residual, through_rates
            change = solver.solve(residual, is_transposed=True)
            multipliers[:] += change
            of_stages, through_rates = self.equations.pulled(stages, inputs, _by_moment(multipliers), {})
            if not self.patch.dimension:
                return np.zeros(batch)
            residual = (
                forcing[:, :, 1:]
                + of_stages.reshape(change.shape)
                - masses * step.applied(lambda each: each[:, 1:].T @ multipliers)
            )
            return np.asarray(self._sizes(change).max(axis=0) / self._sizes(multipliers).max(axis=0).clip(1e-300))

        multipliers[..., self._iterate(step, inputs, improve)] = np.nan
        for part in (found, through_rates):
            add_to(
                pulled, {name: each.reshape(*each.shape[:-1], -1, batch).sum(axis=-2) for name, each in part.items()}
            )
        return np.asarray(forcing[:, :, 0] - masses[..., 0] * step.applied(lambda each: each[:, 0] @ multipliers))

    def seen(
        self, state: Array, number: int, inputs: Values
    ) -> tuple[Values, Callable[[Values], tuple[Array, Values]]]:
        # No effort has been chosen yet, and nothing that is seen depends on one.
        known = dict.fromkeys(self.drive.inputs, np.zeros(state.shape[-1])) | inputs
        known |= self._clock((number + INSIDE) * self.period, number)
        with np.errstate(all="ignore"):
            found = self.equations.readings(state, known, are_seen=True)
        found |= {name: state[:, s] if self.patch.dimension else state[0, s] for s, name in enumerate(self._species)}

        def pullback(weights: Values) -> tuple[Array, Values]:
            whole = {name: each for name, each in weights.items() if name not in self._species}
            costate, pulled = self.equations.pulled(state, known, None, whole, are_seen=True)
            for s, name in enumerate(self._species):
                costate[:, s] += weights.get(name, 0.0)
            return costate, pulled

        return {name: found[name] for name in self.drive.seen}, pullback

    def described(self, state: Array, number: int, inputs: Values) -> Outcome:
        space = self.problem.space
        stocks = dict(zip(self._species, state[..., 0].T, strict=True))
        spreads = {
            name: {
                "min": smallest(self.comm, each),
                "max": largest(self.comm, each),
                "mean": float(total(self.comm, self.volumes @ each)) / space.measure(),
            }
            for name, each in stocks.items()
        }
        values = {f"stock_{name}": self.halo.fill(each)[:, None, None] for name, each in stocks.items()}
        return Outcome(
            {"species": spreads}, fields={"today": describe.as_fields(self.problem, np.zeros(1), values, "state")}
        )


def _by_moment(stocks: Array) -> Array:
    return stocks.reshape(*stocks.shape[:2], stocks.shape[2] * stocks.shape[3])


def _at_stages(step: _Step) -> Values:
    """Return a step's inputs without its start."""
    batch = step.stocks.shape[-1]
    return {name: each[..., batch:] if np.ndim(each) else each for name, each in step.inputs.items()}
