"""A batch of simulations under given policies, period by period, with its adjoint in all inputs.

Fits, replicates and the tuning of rules are all written on this. For a given total, the factor c on the effort solves
G(c) = amount by Broyden's method in logarithms. The adjoint then takes from each derivative μ times that of G − amount,
where μ solves (∂G/∂c)ᵀ μ = ∂J/∂c.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fe_harvest.analyses.given_totals import Broyden, Met, solved_each
from fe_harvest.analyses.policies import INTENSITY, LAST, OTHERS, Policies, level
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.formulas import Formulas, add_to
from fe_harvest.numerics.kernel import Values, names_in
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.problem.dynamics import INSIDE, TERMINAL, Drive, Dynamics, Period, Simulator, reading
from fe_harvest.runtime import journal

#: A mesh of up to so many nodes is copied to each rank, and the ranks share the simulations instead.
COPIED_NODES = 3000


@dataclass
class Inputs:
    """What differs within a batch."""

    batch: int
    #: Those for all time, shaped (batch), and those by period, shaped (period, [node,] batch).
    fixed: Values = field(default_factory=dict)
    by_period: Values = field(default_factory=dict)
    #: The state at the start, if it is not the model's own.
    state: Array | None = None

    def of(self, columns: Any) -> "Inputs":
        """Return those of some of the simulations."""
        fixed, by_period = (
            {name: each[..., columns] for name, each in d.items()} for d in (self.fixed, self.by_period)
        )
        state = None if self.state is None else self.state[..., columns]
        return Inputs(len(np.arange(self.batch)[columns]), fixed, by_period, state)

    def zeros(self) -> "Inputs":
        """Return the same names and shapes, in which to sum derivatives."""
        fixed, by_period = (
            {name: np.zeros(each.shape) for name, each in d.items()} for d in (self.fixed, self.by_period)
        )
        return Inputs(self.batch, fixed, by_period)

    def add(self, more: Values, number: int | slice) -> None:
        """Add those of some values in this period that are among these inputs."""
        for name, each in more.items():
            if name in self.by_period:
                self.by_period[name][number] += each
            elif name in self.fixed:
                self.fixed[name] += each


class _Record(NamedTuple):
    """What the adjoint needs of one period."""

    period: Period
    #: The symbols of the held formulas, and the map back from what was seen.
    known: Values
    from_seen: Callable[[Values], tuple[Array, Values]] | None
    #: By target: the sum of its total and its amount, and whether the two were made equal.
    sums: Array
    amounts: Array
    is_met: Array


@dataclass(eq=False)
class Course:
    """What a batch of simulations went through. Where one has failed its numbers are NaN."""

    #: The whole readings, shaped (time, batch), and the samples of local ones, shaped (sample, batch).
    readings: Values
    samples: Values
    #: The stocks and the terminal value at the end.
    final: Values
    state: Array
    #: By period and target: the logarithm of the total over its amount, which is 0 where that is met, and the factor.
    misses: Array
    factors: Array
    #: The symbols of the held formulas in each period, if they were asked for.
    held: list[Values]
    records: list[_Record]


class Periods:
    """So many periods of one `Dynamics`. `first_values` stand for the period before the first."""

    def __init__(
        self,
        simulator: Simulator,
        dynamics: Dynamics,
        policies: Policies,
        drive: Drive,
        count: int,
        first_values: Values,
    ) -> None:
        self.simulator = simulator
        self.dynamics = dynamics
        self.policies = policies
        self.drive = drive
        self.count = count
        self.quadratures = [dynamics.quadrature(number) for number in range(count)]
        self.times = np.concatenate([each.times for each in self.quadratures])
        self.weights = np.concatenate([each.weights for each in self.quadratures])
        ends = np.cumsum([0] + [len(each.times) for each in self.quadratures])
        self.spans = [slice(first, last) for first, last in pairwise(ends)]
        #: By period, the weights that take its readings to its start.
        self.starts = [each.at(number * dynamics.period) for number, each in enumerate(self.quadratures)]
        self.start_weights = np.concatenate(self.starts)
        #: By local name and period, the matrix that takes the reading at all nodes, ages and times to the samples.
        self.sampling: dict[str, list[Any]] = {}
        self._last = sorted(name for name in names_in(*policies.held.values()) if name.startswith(LAST))
        self._held = Formulas(policies.held, {*drive.inputs, *drive.seen, *self._last})
        self._first_values = first_values
        self._is_seeing = bool(self._held.names & drive.seen)
        #: If all simulations will be much alike: by period, the factors with which the last batch met its totals.
        self.remembered: dict[int, Met] | None = None

    def by_period(self, readings: Array, weights: Array) -> Array:
        """Return each period's weighted sum of readings that are shaped (time, batch)."""
        return np.add.reduceat(weights[:, None] * readings, [span.start for span in self.spans])

    def spread(self, by_period: Array, weights: Array) -> Array:
        """Return the transpose of `by_period`."""
        return np.asarray(weights[:, None] * np.repeat(by_period, [len(each) for each in self.starts], axis=0))

    def _clock(self, number: Array | int) -> Values:
        elapsed = (number + INSIDE) * self.dynamics.period
        return {ELAPSED: elapsed, "@t": INSIDE * self.dynamics.period if self.simulator.has_seasons else elapsed}

    def last_weights(self, name: str, number: int) -> Array:
        """Return the weights that make a period's value of a reading: an effort's mean, a flow's sum, or its start."""
        vocabulary = self.simulator.vocabulary
        weights = self.quadratures[number].weights
        if name in vocabulary.controls:
            return np.asarray(weights / weights.sum())
        return weights if name in vocabulary.flows else self.starts[number]

    def last_reading(self, name: str) -> str:
        return reading("effort", name) if name in self.simulator.vocabulary.controls else name

    def values_in(self, inputs: Inputs, number: int | slice) -> Values:
        """Return the inputs of one period, with the policies as they were stated unless the inputs say otherwise."""
        ones = np.ones(inputs.batch)
        stated = {INTENSITY: ones, OTHERS: ones} | {level(name): 0 * ones for name in self.policies.efforts}
        return stated | inputs.fixed | {name: each[number] for name, each in inputs.by_period.items()}

    def simulated(self, inputs: Inputs, keep: bool = False) -> Course:
        """Simulate a batch. Its gradient can follow only if the periods are to `keep`."""
        journal.WORK["forward_sweeps"] += 1
        dynamics = self.dynamics
        dynamics.close()
        state = inputs.state
        self._from_start = None
        if state is None:
            state, self._from_start = dynamics.start(self.values_in(inputs, 0), inputs.batch)
        count = len(self.policies.targets)
        misses, factors = np.zeros((2, self.count, count, inputs.batch))
        course = Course({}, {}, {}, state, misses, factors, [], [])
        broyden = Broyden(count, inputs.batch)
        last = self._first_last(inputs, state)
        pieces = []
        for number in range(self.count):
            journal.poll(dynamics.comm)
            if self.remembered and number in self.remembered:
                broyden.met = self.remembered[number]
            record = self.period(state, number, self.values_in(inputs, number), last, broyden)
            if self.remembered is not None and record.is_met.all():
                self.remembered[number] = broyden.met
            readings = record.period.readings
            state = record.period.state
            with np.errstate(all="ignore"):
                is_missed = ~record.is_met & (record.amounts > 0)
                course.misses[number] = np.where(is_missed, np.log(record.sums.clip(TINY) / record.amounts), 0.0)
            for i, (target, found) in enumerate(zip(self.policies.targets, broyden.factors, strict=True)):
                course.factors[number, i] = record.known.get(target.factor, found)
            pieces.append({name: each for name, each in readings.items() if each.ndim == 2})
            for name, matrices in self.sampling.items():
                local = dynamics.halo.fill(readings[name]).reshape(-1, inputs.batch)
                add_to(course.samples, {name: matrices[number] @ local})
            names = (name.removeprefix(LAST) for name in self._last)
            last = {LAST + name: self.last_weights(name, number) @ readings[self.last_reading(name)] for name in names}
            course.held.append({name: each for name, each in record.known.items() if np.shape(each) == (inputs.batch,)})
            if keep:
                course.records.append(record)
        course.readings = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        course.samples = {name: total(dynamics.comm, each) for name, each in course.samples.items()}
        course.final, self._from_final = dynamics.seen(state, self.count, self.values_in(inputs, self.count - 1))
        course.state = state
        return course

    def _first_last(self, inputs: Inputs, state: Array) -> Values:
        """A stock of the period before the first is taken to be today's."""
        last = {name: each + np.zeros(inputs.batch) for name, each in self._first_values.items() if name in self._last}
        if missing := [name for name in self._last if name not in last]:
            seen, _ = self.dynamics.seen(state, 0, self.values_in(inputs, 0))
            last |= {name: seen[name.removeprefix(LAST)] for name in missing}
        return last

    def period(self, state: Array, number: int, values: Values, last: Values, broyden: Broyden | None) -> _Record:
        """Simulate one period. Factors that the inputs give are taken as they are."""
        dynamics = self.dynamics
        batch = state.shape[-1]
        seen, from_seen = dynamics.seen(state, number, values) if self._is_seeing else ({}, None)
        known = dynamics.known | self._clock(number) | values | seen | last
        held = {name: each + np.zeros(batch) for name, each in self._held(known).items()}
        values = values | held
        targets = self.policies.targets
        weights = self.quadratures[number].weights
        amounts = np.array([held[each.amount] for each in targets]).reshape(-1, batch)
        if not targets or broyden is None or targets[0].factor in values:
            period = dynamics.advance(state, number, values)
            sums = np.array([weights @ period.readings[each.total] for each in targets]).reshape(-1, batch)
            return _Record(period, known | held, from_seen, sums, amounts, np.zeros(sums.shape, dtype=bool))
        latest: list[Period] = []

        def sums_under(factors: Array) -> Array:
            driven = values | {each.factor: factor for each, factor in zip(targets, factors, strict=True)}
            latest[:] = [dynamics.advance(state, number, driven, *latest)]
            return np.array([weights @ latest[0].readings[each.total] for each in targets])

        sums, is_met = broyden.solve(sums_under, amounts, self.drive.tolerance)
        if np.isnan(sums).any():
            latest[0].state[..., np.isnan(sums).any(axis=0)] = np.nan
        return _Record(latest[0], known | held, from_seen, sums, amounts, is_met)

    def gradient(self, inputs: Inputs, course: Course, weights: Mapping[str, Values | Array]) -> Inputs:
        """Return the derivatives in the inputs of a weighted sum of the last course's results.

        The weights are by kind of result: "readings", "samples", "final" and "misses".
        """
        journal.WORK["adjoint_sweeps"] += 1
        dynamics = self.dynamics
        of_readings, of_samples, of_final = (dict(weights.get(kind, {})) for kind in ("readings", "samples", "final"))
        found = inputs.zeros()
        costate, pulled = self._from_final(of_final)
        found.add(pulled, self.count - 1)
        of_last: Values = {}
        for number, record in reversed(list(enumerate(course.records))):
            journal.poll(dynamics.comm)
            own = {name: each[self.spans[number]] for name, each in of_readings.items()}
            for name, each in of_last.items():
                name = name.removeprefix(LAST)
                add_to(own, {self.last_reading(name): self.last_weights(name, number)[:, None] * each})
            for name, each in of_samples.items():
                shape = (dynamics.halo.size, *record.period.readings[name].shape[1:])
                own[name] = dynamics.halo.sum((self.sampling[name][number].T @ each).reshape(shape))
            of_misses = weights["misses"][number] if "misses" in weights else 0 * record.sums  # type: ignore[index]
            costate, pulled = self._through_targets(record, number, costate, own, of_misses)
            pulled = add_to(self._held.pullback(dynamics.comm, record.known, pulled), pulled)
            of_last = {name: pulled[name] for name in self._last if name in pulled}
            of_seen = {name: pulled[name] for name in self.drive.seen if name in pulled}
            if not number:
                today = (name for name in of_last if name not in self._first_values)
                add_to(of_seen, {name.removeprefix(LAST): of_last[name] for name in today})
            if of_seen:
                from_seen = record.from_seen
                if from_seen is None:
                    state = dynamics.start(record.known, inputs.batch)[0] if inputs.state is None else inputs.state
                    from_seen = dynamics.seen(state, 0, self.values_in(inputs, 0))[1]
                more, through_seen = from_seen(of_seen)
                costate = costate + more
                found.add(through_seen, number)
            found.add(pulled, number)
        if self._from_start:
            found.add(self._from_start(costate), 0)
        return found

    def _through_targets(
        self, record: _Record, number: int, costate: Array, own: Values, of_misses: Array
    ) -> tuple[Array, Values]:
        pullback = record.period.pullback
        targets = self.policies.targets
        batch = costate.shape[-1]
        weights = self.quadratures[number].weights[:, None] * np.ones(batch)
        of_misses = np.where(~record.is_met & (record.sums > 0) & (record.amounts > 0), of_misses, 0.0)
        for target, each, found in zip(targets, of_misses, record.sums, strict=True):
            add_to(own, {target.total: weights * each / found.clip(TINY)})
        before, pulled = pullback(costate, own)
        for target, each, amount in zip(targets, of_misses, record.amounts, strict=True):
            add_to(pulled, {target.amount: -each / amount.clip(TINY)})
        if not record.is_met.any():
            return before, pulled
        of_sums = [pullback(0 * costate, {each.total: weights}) for each in targets]
        slopes = np.array(
            [[each.get(target.factor, np.zeros(batch)) for each in (of[1] for of in of_sums)] for target in targets]
        )
        gains = np.array([pulled.get(target.factor, np.zeros(batch)) for target in targets])
        matrices = np.where(record.is_met[:, None] & record.is_met, slopes, np.eye(len(targets))[..., None])
        prices = solved_each(matrices, np.where(record.is_met, gains, 0.0))
        for target, price, (of_state, of_inputs) in zip(targets, prices, of_sums, strict=True):
            before = before - price * of_state
            add_to(pulled, {name: -price * each for name, each in of_inputs.items()})
            add_to(pulled, {target.amount: price})
        return before, pulled


def drive_for(
    simulator: Simulator, policies: Policies, inputs: set[str], noise: set[str], local: set[str], tolerance: float
) -> Drive:
    """Return the drive of these policies, with these parameters and noises as inputs."""
    vocabulary = simulator.vocabulary
    used = {name.removeprefix(LAST) for name in names_in(*policies.held.values())}
    seen = used & (vocabulary.whole | vocabulary.local) - vocabulary.flows
    seen |= {reading("stock", name) for name in vocabulary.species} | {TERMINAL}
    everything = frozenset(inputs | noise | policies.symbols)
    return Drive(policies.efforts, everything, frozenset(local), frozenset(seen), frozenset(noise), tolerance)
