"""A rule in batches of random futures: what each is worth, and how far it stays within the limits.

Without a horizon the periods end once discounting has made the rest small. That rest is valued as if the last quarter
of the periods went on for ever. Without a discount either, the value is the mean profit in the later half.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fe_harvest.analyses.periods import COPIED_NODES, Course, Inputs, Periods, drive_for
from fe_harvest.analyses.policies import Policies
from fe_harvest.analyses.rules.draws import Draws, Stream
from fe_harvest.analyses.rules.problem import RuleProblem
from fe_harvest.errors import InputError, SolverError
from fe_harvest.numerics.formulas import Formulas, add_to, product
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.problem.dynamics import INSIDE, PROFIT, TERMINAL, Simulator, reading
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_memory
from fe_harvest.runtime.tasks import TaskPool


@dataclass(frozen=True)
class FutureSettings:
    """How many periods are simulated, and how."""

    #: Without a horizon: until a unit is worth `rest` today, within these numbers of periods.
    rest: float = 0.01
    discounted: tuple[int, int] = (100, 1000)
    undiscounted: int = 200
    #: The residual of implicit equations.
    tolerance: float = 1e-7
    #: A batch has at most so many replicates, and keeps at most so many bytes.
    batch: int = 1000
    batch_bytes: float = 4e8
    #: The steps are halved, at most `most_halvings` times, until that changes a trial by less than this share.
    #: The trial has the first of these numbers of periods and replicates if simulations are cheap, else the second.
    resolved: float = 2e-3
    most_halvings: int = 3
    trial_periods: tuple[int, int] = (10, 3)
    trial_replicates: tuple[int, int] = (50, 2)
    #: A batch with a failed solve is simulated again on shorter steps so many times.
    retries: int = 2
    #: A total this near its limit, as a share of their sizes, is on it and not beyond.
    on_limit: float = 1e-6


_SETTINGS = FutureSettings()


class Margins(NamedTuple):
    """By period and replicate, how far a total lies within the nearest of its limits, and the limit's size."""

    margins: Array
    sizes: Array

    @property
    def is_beyond(self) -> Array:
        return np.asarray(self.margins < -_SETTINGS.on_limit * self.sizes)


def period_count(simulator: Simulator) -> int:
    length = simulator.period
    if simulator.horizon:
        count = simulator.horizon / length
        if abs(count - round(count)) > 1e-6 or not round(count):
            raise InputError(f"rules and replicates need a horizon of whole periods, and this has {count:g} of them")
        return round(count)
    settling = math.ceil(min(simulator.settling_time / length, _SETTINGS.discounted[1]))
    if simulator.discount_factor == 1:
        return max(_SETTINGS.undiscounted, 4 * settling)
    fading = math.log(_SETTINGS.rest) / math.log(simulator.discount_factor) / length
    return max(int(np.clip(math.ceil(fading), *_SETTINGS.discounted)), min(2 * settling, _SETTINGS.discounted[1]))


class Futures:
    """One rule on one grid. `variables` are the names besides chance that differ between simulations."""

    def __init__(
        self,
        simulator: Simulator,
        problem: RuleProblem,
        policies: Policies,
        comm: Comm,
        variables: set[str],
        halvings: int = 0,
        count: int | None = None,
    ) -> None:
        self.simulator = simulator
        self.problem = problem
        self.comm = comm
        self.halvings = halvings
        self.count = count = count or period_count(simulator)
        self.like = partial(Futures, simulator, problem, policies, comm, variables)
        vocabulary = simulator.vocabulary
        self.is_cheap = simulator.is_cheap
        chance = problem.chance
        inputs = variables | chance.parameters
        noise = {each.name for each in chance.noises}
        drive = drive_for(simulator, policies, inputs, noise, set(), _SETTINGS.tolerance)
        nodes = simulator.mesh_sizes()[-1]
        # The times of all periods and the quantiles' samples, at least.
        require_memory(comm, count * (1e5 + 8.0 * nodes), f"{count:,} periods", "Shorten the horizon")
        self.dynamics = dynamics = simulator.dynamics(drive, count, -1, halvings, nodes <= COPIED_NODES)
        self.periods = periods = Periods(simulator, dynamics, policies, drive, count, dict(problem.first_values))
        self.sharing = comm if dynamics.comm.size == 1 else MPI.COMM_SELF
        self.batch_size = min(dynamics.batch_size, _SETTINGS.batch)
        self.batch_size = max(1, min(self.batch_size, int(_SETTINGS.batch_bytes / (count * dynamics.bytes_kept))))
        self._start = None if problem.start is None else dynamics.state_of(problem.start)
        #: The periods whose risk counts.
        self.counted = slice(0 if simulator.horizon else count // 2, count)
        self.is_mean = not simulator.horizon and simulator.discount_factor == 1
        self.discounted = periods.weights * simulator.discount_factor**periods.times
        self.profit_weights = self._profit_weights()
        self.terminal_weight = simulator.discount_factor**simulator.horizon if simulator.horizon else 0.0
        self._limits = simulator.limits
        formulas = {f"{each.key} {part}": getattr(each, part) for each in self._limits for part in ("total", "level")}
        self._limit_formulas = Formulas(formulas, {*vocabulary.whole, *inputs})
        self._number = np.repeat(np.arange(count), [len(each) for each in periods.starts])
        self._finer: Futures | None = None

    def close(self) -> None:
        self.dynamics.close()
        if self._finer:
            self._finer.close()

    def mean_weights(self, periods: slice) -> Array:
        """Return the weights that take readings to their mean over these periods."""
        shares = np.zeros((self.count, 1))
        shares[periods] = 1 / (len(shares[periods]) * self.dynamics.period)
        return self.periods.spread(shares, self.periods.weights)[:, 0]

    def _profit_weights(self) -> Array:
        if self.simulator.horizon:
            return np.asarray(self.discounted)
        if self.is_mean:
            return self.mean_weights(self.counted)
        factor = self.simulator.discount_factor**self.dynamics.period
        last = max(self.count // 4, 1)
        shares = np.ones((self.count, 1))
        shares[-last:, 0] += factor ** np.arange(last, 0, -1) / (last * (1 - factor))
        return self.periods.spread(shares, self.discounted)[:, 0]

    def inputs(self, stream: Stream, replicates: range, settings: Mapping[str, float]) -> Inputs:
        """Return those of some replicates. `settings` are the same in all of them."""
        batch = len(replicates)
        dynamics = self.dynamics
        draws = Draws(self.problem.chance, stream, replicates)
        drawn, factors = draws.parameters(self.simulator.parameters)
        inputs = Inputs(batch, drawn | {name: np.full(batch, value) for name, value in settings.items()})
        places = dynamics.patch.points[: dynamics.halo.owned]
        for noise in self.problem.chance.noises:
            parameters = {**self.simulator.parameters, **inputs.fixed}
            inputs.by_period[noise.name] = draws.noise(noise, self.count, parameters, places)
        if self._start is not None:
            inputs.state = self._start * np.ones(batch)
        if factors:
            state = inputs.state
            state = dynamics.start(self.periods.values_in(inputs, 0), batch)[0] if state is None else state
            inputs.state = dynamics.scaled(state, {name: factors[name] for name in self.simulator.vocabulary.species})
        return inputs

    def values(self, course: Course) -> Array:
        terminal = self.terminal_weight * course.final[TERMINAL] if self.terminal_weight else 0.0
        return np.asarray(self.profit_weights @ course.readings[PROFIT] + terminal)

    def value_weights(self, batch: int) -> dict[str, Values]:
        """Return the derivatives of `values`, as `Periods.gradient` takes them."""
        final = {TERMINAL: np.full(batch, self.terminal_weight)} if self.terminal_weight else {}
        return {"readings": {PROFIT: self.profit_weights[:, None] * np.ones(batch)}, "final": final}

    def _known(self, inputs: Inputs, course: Course) -> Values:
        length = self.dynamics.period
        number = self._number[:, None]
        times = np.clip(self.periods.times[:, None], (number + INSIDE) * length, (number + 1 - INSIDE) * length)
        clock = {ELAPSED: times, "@t": times - number * length * self.simulator.has_seasons}
        noise = {name: each[self._number] for name, each in inputs.by_period.items() if each.ndim == 2}
        return {**self.simulator.parameters, **clock, **inputs.fixed, **noise, **course.readings}

    def _sides(self, inputs: Inputs, course: Course) -> list[Margins]:
        periods = self.periods
        zeros = np.zeros((len(periods.times), inputs.batch))
        with np.errstate(all="ignore"):
            found = self._limit_formulas(self._known(inputs, course))
        sides = []
        for limit in self._limits:
            weights = periods.weights if limit.per_period else periods.start_weights
            total = periods.by_period(found[f"{limit.key} total"] + zeros, weights)
            level = periods.by_period(
                np.clip(found[f"{limit.key} level"], -1e200, 1e200) + zeros, periods.start_weights
            )
            sides.append(Margins(limit.sign * (total - level), abs(level)))
        return sides

    def margins(self, inputs: Inputs, course: Course) -> dict[str, Margins]:
        """Return them by total."""
        found: dict[str, Margins] = {}
        for limit, side in zip(self._limits, self._sides(inputs, course), strict=True):
            other = found.get(limit.name, side)
            found[limit.name] = Margins(*np.where(other.margins < side.margins, other, side))
        return found

    def margin_gradient(self, inputs: Inputs, course: Course, name: str, weights: Array) -> Values:
        """Return the derivatives in the fixed inputs of a weighted sum of one total's margins."""
        periods = self.periods
        nearest = self.margins(inputs, course)[name].margins
        of_formulas = {}
        for limit, side in zip(self._limits, self._sides(inputs, course), strict=True):
            if limit.name == name:
                own = limit.sign * weights * (side.margins == nearest)
                summed = periods.weights if limit.per_period else periods.start_weights
                of_formulas[f"{limit.key} total"] = periods.spread(own, summed)
                of_formulas[f"{limit.key} level"] = periods.spread(-own, periods.start_weights)
        pulled: Values = {}
        for (key, variable), slope in self._limit_formulas.derivatives(self._known(inputs, course)).items():
            if key in of_formulas:
                add_to(pulled, {variable: product(of_formulas[key], slope)})
        readings = {each: pulled.pop(each) for each in list(pulled) if each in course.readings}
        through_stocks = periods.gradient(inputs, course, {"readings": readings}).fixed
        return add_to(through_stocks, {each: direct.sum(axis=0) for each, direct in pulled.items()})

    def batches(self, replicates: int) -> list[range]:
        """They do not depend on the ranks."""
        return [
            range(first, min(first + self.batch_size, replicates)) for first in range(0, replicates, self.batch_size)
        ]

    def each[T](self, work: Callable[[range], T], replicates: int) -> Iterator[T]:
        """Yield the results of all batches in order. The ranks share them."""
        batches = self.batches(replicates)
        results = TaskPool(self.sharing).map([partial(work, batch) for batch in batches])
        for batch, result in zip(batches, results, strict=True):
            if len(batches) > 2 * self.sharing.size:
                journal.say(f"{batch.stop} of {replicates} replicates", routine=True)
            yield result

    def attempt(self, inputs: Inputs, keep: bool = False) -> Course | None:
        """Return the course, or None if the batch fails as a whole."""
        try:
            with np.errstate(all="ignore"):
                return self.periods.simulated(inputs, keep)
        except SolverError:
            return None

    def solved(
        self, inputs_of: "Callable[[Futures], Inputs]", keep: bool = False
    ) -> "tuple[Futures, Inputs, Course | None]":
        """Simulate a batch, on shorter steps if a solve fails. Return the grid that served last."""
        futures = self
        for retry in range(1 + _SETTINGS.retries * (not self.simulator.is_yearly)):
            if retry:
                futures._finer = futures._finer or futures.like(futures.halvings + 1, self.count)
                futures = futures._finer
            inputs = inputs_of(futures)
            course = futures.attempt(inputs, keep)
            if not futures.failures(inputs, course).any():
                break
        return futures, inputs, course

    def failures(self, inputs: Inputs, course: Course | None) -> Array:
        """Return which simulations have failed."""
        if course is None:
            return np.ones(inputs.batch, dtype=bool)
        stocks = sum(course.final[reading("stock", name)] for name in self.simulator.vocabulary.species)
        return np.asarray(~np.isfinite(self.values(course) + stocks))


def resolved(first: Futures, settings: Mapping[str, float]) -> tuple[Futures, float]:
    """Return the futures on steps that are short enough, and the share by which halving them changed a trial."""
    if first.simulator.is_yearly:
        return first, 0.0
    count = min(first.count, _SETTINGS.trial_periods[not first.is_cheap])
    replicates = range(min(first.problem.replicates, first.batch_size, _SETTINGS.trial_replicates[not first.is_cheap]))

    def trial(halvings: int) -> Array:
        futures = first.like(halvings, count)
        course = futures.attempt(futures.inputs(Stream.SEARCHED, replicates, settings))
        futures.close()
        names = [PROFIT, *(reading("stock", name) for name in first.simulator.vocabulary.species)]
        if course is None:
            return np.full((len(names), count, len(replicates)), np.nan)
        return np.array([futures.periods.by_period(course.readings[name], futures.periods.weights) for name in names])

    coarse = trial(0)
    for halvings in range(_SETTINGS.most_halvings + 1):
        fine = trial(halvings + 1)
        change = float(np.max(abs(fine - coarse).sum(axis=(1, 2)) / abs(fine).sum(axis=(1, 2)).clip(1e-300)))
        if change < _SETTINGS.resolved:
            break
        coarse = fine
    else:
        journal.note(f"The time steps are coarse: halving them still changes the first periods by {change:.2%}.")
    return (first.like(halvings) if halvings else first), change
