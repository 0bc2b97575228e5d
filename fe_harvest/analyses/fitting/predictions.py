"""What a simulation says of each observation: a weighted sum of a formula over samples in time and age."""

from typing import Any

import numpy as np
from autograd.extend import defvjp, primitive
from scipy import sparse

from fe_harvest.analyses.fitting.problem import Series
from fe_harvest.analyses.periods import Periods
from fe_harvest.errors import InputError
from fe_harvest.numerics.kernel import Kernel, Numbers, Values, names_in
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.numerics.patch import combine
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.numerics.tracing import TRACED
from fe_harvest.problem.dynamics import INSIDE

#: A station may lie this many of the longest cell's edges outside a mesh, whose shore is simplified.
_OFFSHORE = 0.3
#: An age class is summed over Gauss points in pieces of at most this many periods.
_AGE_PIECE = 0.5


@primitive
def _times(matrix: Any, values: Array) -> Array:
    return np.asarray(matrix @ values)


defvjp(_times, None, lambda _, matrix, values: lambda weights: matrix.T @ weights)


class Prediction:
    """One series. Its samples of local readings start at the row `first` of those of all series."""

    def __init__(self, series: Series, periods: Periods, first: int) -> None:
        self.series = series
        self._periods = periods
        #: The lines of the stations on land, with how far they are from the water.
        self.on_land: list[tuple[int, float]] = []
        simulator = periods.simulator
        vocabulary = simulator.vocabulary
        used = names_in(series.predicted)
        self.whole = sorted(used & vocabulary.whole)
        self.local = sorted(used & vocabulary.local)
        samples = [
            (row, moment, age, of_time * of_age)
            for row, time in enumerate(series.times)
            for moment, of_time in zip(*self._moments(time), strict=True)
            for age, of_age in zip(*self._ages(row), strict=True)
        ]
        rows, moments, self._sampled_ages, weights = np.array(samples).T
        self._rows = rows.astype(int)
        self.moments = moments.astype(int)
        self.span = slice(first, first + len(rows) * bool(self.local))
        self._sums = sparse.csr_array((weights, (self._rows, np.arange(len(rows)))), (len(series.times), len(rows)))
        places = np.zeros((len(series.times), 0)) if series.places is None else series.places
        self._places = self._at_places() if self.local else None
        times = periods.times[self.moments, None]
        number = np.searchsorted([span.stop for span in periods.spans], self.moments, side="right")[:, None]
        # Formulas see the ends of a step from inside its period.
        times = np.clip(times, (number + INSIDE) * simulator.period, (number + 1 - INSIDE) * simulator.period)
        self._known = {ELAPSED: times, "@t": times - number * simulator.period * simulator.has_seasons}
        if series.places is not None or series.ages is not None:
            self._known |= simulator.values_at(places[self._rows], None if series.ages is None else self._sampled_ages)
        self._known |= {name: each[self._rows, None] for name, each in series.columns.items()}
        self._kernel = Kernel([series.predicted])

    def _moments(self, time: float) -> tuple[Array, Array]:
        """Return the numbers of the times whose readings make an observation, and their weights."""
        periods = self._periods
        length = periods.dynamics.period
        weights = np.zeros(len(periods.times))
        first = min(int(time / length + 1e-9), periods.count - 1)
        span = self.series.span
        if not span:
            weights[periods.spans[first]] = periods.quadratures[first].at(time)
        for number in range(first, int(np.ceil((time + span) / length - 1e-9))) if span else ():
            rule = periods.quadratures[number]
            begin = max(time, number * length)
            end = min(time + span, (number + 1) * length)
            if end - begin > length * (1 - 1e-9):
                weights[periods.spans[number]] = rule.weights / span
            else:
                points, shares = _gauss(begin, end, len(rule.times))
                weights[periods.spans[number]] = shares @ np.array([rule.at(each) for each in points]) / span
        return np.flatnonzero(weights), weights[weights != 0]

    def _ages(self, row: int) -> tuple[Array, Array]:
        series = self.series
        if series.ages is None or series.class_ends is None:
            return np.zeros(1), np.ones(1)
        young = series.ages[row]
        old = series.class_ends[row]
        if np.isnan(old):
            return np.array([young]), np.ones(1)
        if self._periods.simulator.is_yearly:
            return np.arange(young, old), np.ones(int(old - young))
        return _gauss(young, old, int(np.ceil((old - young) / (_AGE_PIECE * self._periods.dynamics.period))))

    def _at_places(self) -> Any:
        """Return the matrix that takes this rank's nodes to the observations' places, or to the whole water."""
        dynamics = self._periods.dynamics
        series = self.series
        count = len(series.times)
        if series.places is None:
            volumes = np.pad(dynamics.volumes, (0, dynamics.halo.size - dynamics.halo.owned))
            return sparse.csr_array(np.tile(volumes, (count, 1)))
        patch = dynamics.patch
        comm = dynamics.comm
        if series.places.shape[1] != patch.dimension:
            raise InputError(
                f"{series.source} gives {series.places.shape[1]} coordinates, and the water has {patch.dimension}"
            )
        nodes = np.zeros((count, 1), dtype=int)
        weights = np.zeros((count, 1))
        misses = np.full(count, np.inf)
        if len(patch.cells):
            nodes, weights, _ = patch.locate(np.nan_to_num(series.places, posinf=1e12, neginf=-1e12))
            misses = np.nan_to_num(
                np.linalg.norm(combine(patch.points, nodes, weights) - series.places, axis=1), nan=np.inf
            )
        everyones = np.array(comm.allgather(misses))
        reach = _OFFSHORE * largest(comm, np.linalg.norm(np.ptp(patch.points[patch.cells], axis=1), axis=1))
        self.on_land = [(series.lines[row], miss) for row, miss in enumerate(everyones.min(axis=0)) if miss > reach]
        weights = weights * (everyones.argmin(axis=0) == comm.rank)[:, None]
        rows = np.repeat(np.arange(count), nodes.shape[1])
        return sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), (count, dynamics.halo.size))

    def sampling(self, name: str, number: int) -> Any:
        """Return the matrix that takes a local reading of one period to this series' samples."""
        periods = self._periods
        span = periods.spans[number]
        by_age = periods.dynamics.age_weights(name, self._sampled_ages)
        times = span.stop - span.start
        shape = (self.span.stop - self.span.start, periods.dynamics.halo.size * by_age.shape[1] * times)
        if name not in self.local or self._places is None:
            return sparse.csr_array(shape)
        chosen = np.flatnonzero((span.start <= self.moments) & (self.moments < span.stop))
        sample, age = np.nonzero(by_age[chosen])
        sample = chosen[sample]
        nodes = self._places[self._rows[sample]].tocoo()
        sample = sample[nodes.row]
        age = age[nodes.row]
        columns = (nodes.col.astype(np.int64) * by_age.shape[1] + age) * times + self.moments[sample] - span.start
        return sparse.csr_array((nodes.data * by_age[sample, age], (sample, columns)), shape)

    def __call__(self, parameters: Values, readings: Values, samples: Values, batch: int) -> Numbers:
        """Return the predictions, shaped (observation, batch). Autograd can follow it."""
        values = self._known | parameters | {name: readings[name][self.moments] for name in self.whole}
        values |= {name: samples[name][self.span] for name in self.local}
        return _times(self._sums, self._kernel(values, TRACED)[0] + np.zeros((len(self.moments), batch)))


def _gauss(begin: float, end: float, pieces: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(2)
    width = (end - begin) / pieces
    return (begin + width * (np.arange(pieces)[:, None] + (points + 1) / 2)).ravel(), np.tile(
        weights * width / 2, pieces
    )
