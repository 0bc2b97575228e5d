"""What a rule does over many replicates: sums over all of them, and quantiles from the first."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fe_harvest.analyses.periods import Course, Inputs
from fe_harvest.analyses.rules.draws import Stream
from fe_harvest.analyses.rules.futures import Futures
from fe_harvest.errors import SolverError
from fe_harvest.numerics.formulas import add_to
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.dynamics import PROFIT, reading
from fe_harvest.problem.outcome import Table
from fe_harvest.problem.summaries import Performance, Risk

#: The replicates whose courses are kept for the quantiles, so that memory does not grow with their number.
_KEPT = 2000
_PERCENTS = (5, 25, 50, 75, 95)
#: A stock has collapsed if it ends below this share of the most that it has been.
_COLLAPSED = 0.01


@dataclass
class Mean:
    """A mean with its standard error, by Chan's update of the squared deviations."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, values: Array) -> None:
        shift = float(values.mean()) - self.mean
        share = len(values) / (self.count + len(values))
        self.squares += float(values.var()) * len(values) + shift**2 * self.count * share
        self.mean += shift * share
        self.count += len(values)

    @property
    def error(self) -> float | None:
        return float(np.sqrt(self.squares / (self.count * (self.count - 1)))) if self.count > 1 else None


@dataclass
class Batch:
    """What is kept of a batch. Its arrays have the replicates last."""

    values: Array
    #: By header and period.
    columns: Values
    #: By total and period, whether that period starts beyond a limit.
    beyond: Values
    #: By species, whether it has collapsed.
    collapsed: Values
    #: By total and period, whether the given amount could not be taken.
    short: Values
    #: What the rule saw and held.
    held: Values


def batch_of(futures: Futures, inputs: Inputs, course: Course) -> Batch:
    """Stocks are those at the start of each period, efforts are means over it, and flows are sums."""
    periods = futures.periods
    vocabulary = futures.simulator.vocabulary
    readings = course.readings
    columns = {"profit": periods.by_period(readings[PROFIT], periods.weights)}
    collapsed = {}
    for name in vocabulary.species:
        stock = columns[f"stock_{name}"] = periods.by_period(readings[reading("stock", name)], periods.start_weights)
        columns[f"catch_{name}"] = periods.by_period(readings[reading("catch", name)], periods.weights)
        collapsed[name] = course.final[reading("stock", name)] < _COLLAPSED * stock.max(axis=0)
    for name in vocabulary.controls:
        summed = periods.by_period(readings[reading("effort", name)], periods.weights)
        columns[f"effort_{name}"] = summed / futures.dynamics.period
    targets = periods.policies.targets
    totals = {*(each.name for each in futures.simulator.limits), *(each.total for each in targets)}
    for name in sorted(totals & set(readings) - set(vocabulary.controls)):
        weights = periods.weights if name in vocabulary.flows else periods.start_weights
        columns[f"total_{name}"] = periods.by_period(readings[name], weights)
    return Batch(
        futures.values(course),
        columns,
        {name: each.is_beyond for name, each in futures.margins(inputs, course).items()},
        collapsed,
        {each.total: course.misses[:, i] < 0 for i, each in enumerate(targets)},
        {name: np.array([each[name] for each in course.held]) for name in course.held[0] if name.startswith("@sees")},
    )


@dataclass
class Tally:
    """The results of one rule."""

    futures: Futures
    value: Mean = field(default_factory=Mean)
    risks: dict[str, Mean] = field(default_factory=dict)
    #: Sums over the replicates, and the first batches.
    sums: Values = field(default_factory=dict)
    kept: list[Batch] = field(default_factory=list)

    def add(self, batch: Batch) -> None:
        counted = self.futures.counted
        if self.value.count < _KEPT:
            self.kept.append(batch)
        self.value.add(batch.values)
        for name, beyond in batch.beyond.items():
            self.risks.setdefault(name, Mean()).add(beyond[counted].mean(axis=0))
        catch = sum(each[counted] for header, each in batch.columns.items() if header.startswith("catch_"))
        found = batch.columns | {f"risk_{name}": each for name, each in batch.beyond.items()}
        found |= {f"collapsed {name}": each for name, each in batch.collapsed.items()}
        found |= {f"short {name}": each for name, each in batch.short.items()}
        found |= {"catch": np.asarray(catch)[1:], "change": abs(np.diff(catch, axis=0))}
        add_to(self.sums, {name: each.sum(axis=-1) for name, each in found.items()})

    def mean(self, name: str) -> Array:
        return np.asarray(self.sums[name] / self.value.count)

    def sample(self, header: str) -> Array:
        """Return a column of the first replicates, shaped (period, replicate)."""
        return np.concatenate([(each.columns | each.held)[header] for each in self.kept], axis=-1)

    @property
    def first_values(self) -> Array:
        return np.concatenate([each.values for each in self.kept])

    @property
    def catch_variability(self) -> float | None:
        catch = float(self.sums["catch"].sum())
        return float(self.sums["change"].sum()) / catch if catch > 0 else None

    def performance(self) -> Performance:
        limits = {
            name: Risk(
                risk=risk.mean,
                worst_risk=float(self.mean(f"risk_{name}").max()),
                standard_error=risk.error,
                allowed=self.futures.problem.allowed.get(name),
            )
            for name, risk in self.risks.items()
        }
        return Performance(value=self.value.mean, standard_error=self.value.error, limits=limits)

    def table(self) -> Table:
        """Return by period the means, the risks and the quantiles."""
        futures = self.futures
        times = futures.dynamics.period * np.arange(futures.count)
        first_year = futures.problem.first_year
        table: Table = {"time": times} | ({} if first_year is None else {"year": first_year + times})
        headers = list(self.kept[0].columns)
        table |= {header: self.mean(header) for header in (*headers, *(f"risk_{name}" for name in self.risks))}
        for header in headers if self.value.count > 1 else ():
            quantiles = np.percentile(self.sample(header), _PERCENTS, axis=1)
            table |= {f"q{percent:02}_{header}": each for percent, each in zip(_PERCENTS, quantiles, strict=True)}
        return table


def tallied(futures: Futures, stream: Stream, replicates: int, settings: Mapping[str, float]) -> Tally:
    """Follow the rule through so many replicates. If any cannot be solved there is no result."""

    def work(numbers: range) -> Batch | list[int]:
        served, inputs, course = futures.solved(lambda on: on.inputs(stream, numbers, settings))
        has_failed = served.failures(inputs, course)
        if course is None or has_failed.any():
            return [numbers[i] + 1 for i in np.flatnonzero(has_failed)]
        return batch_of(served, inputs, course)

    tally = Tally(futures)
    failed: list[int] = []
    for batch in futures.each(work, replicates):
        if isinstance(batch, list):
            failed += batch
        else:
            tally.add(batch)
    if failed:
        raise SolverError(
            f"{len(failed)} of {replicates} replicates could not be simulated, first number {failed[0]}. A formula is "
            "no number there, or the stock changes too fast. Look for a parameter or a noise that is drawn beyond its "
            "meaning, such as a negative rate: `cv` and exp(noise) keep it positive"
        )
    return tally
