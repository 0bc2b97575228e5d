"""The past of a model on one grid, simulated for many values of its parameters and its noise at once.

Under given catches a low stock is unstable: a small change of a parameter grows each year until the stock is gone, and
the likelihood is a narrow ridge beside a cliff. A *relaxed* past therefore takes the efforts as further unknowns, under
which the stock is stable, and the catches as observations with a small error.
"""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import autograd.numpy as anp
import numpy as np

from fe_harvest.analyses.fitting.batches import in_batches
from fe_harvest.analyses.fitting.open_loop import OpenLoopPeriods
from fe_harvest.analyses.fitting.problem import Coordinates, Estimated, FitProblem
from fe_harvest.analyses.periods import COPIED_NODES, Course, Inputs, Periods, drive_for
from fe_harvest.analyses.policies import INTENSITY, OTHERS, Policies, level
from fe_harvest.numerics.kernel import Numbers, Values, names_in
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.dynamics import Simulator, reading

#: The residual of implicit equations without a water and with one. Differences of gradients must not show it.
_TOLERANCES = (1e-11, 1e-8)
#: The range of a factor on an effort.
_FACTORS = (1e-20, 1e20)
#: A search starts from efforts of at most so many times the usual one.
_UNUSUAL = 10.0


class Past:
    """A point is a column: the coordinates of the parameters, and then the standard normal noise by period."""

    def __init__(
        self,
        simulator: Simulator,
        problem: FitProblem,
        comm: Comm,
        mesh: int,
        halvings: int,
        is_fished: Array | None = None,
    ) -> None:
        """It is relaxed if `is_fished` says, by period and given total, where that is above zero."""
        self.simulator = simulator
        self.problem = problem
        self.is_relaxed = is_fished is not None
        self.mesh = mesh
        self.halvings = halvings
        policies = Policies.of(problem.policies, simulator.vocabulary, (), set())
        local = names_in(*(each.predicted for each in problem.series)) & simulator.vocabulary.local
        noise = {each.name for each in problem.noises}
        drive = drive_for(
            simulator, policies, set(problem.coordinates.names), noise, local, _TOLERANCES[simulator.has_space]
        )
        drive = replace(drive, constant=frozenset({INTENSITY, OTHERS, *map(level, policies.efforts)}))
        # A yearly model reads what there is at the end of its past in one more year.
        reaches_end = any(each.times.max() >= problem.periods for each in problem.series) and simulator.is_yearly
        count = max(problem.periods + reaches_end, 1)
        copies = simulator.mesh_sizes()[mesh] <= COPIED_NODES
        self.dynamics = simulator.dynamics(drive, count, mesh, halvings, copies)
        self.periods = OpenLoopPeriods(simulator, self.dynamics, policies, drive, count, {})
        self.until_today = self.periods
        if count > max(problem.periods, 1):
            self.until_today = OpenLoopPeriods(simulator, self.dynamics, policies, drive, count - 1, {})
        self._latest: tuple[Periods, Array, Course] | None = None
        #: The ranks that share a batch. Without a water one simulation is so quick that each rank makes all.
        self.sharing = comm if simulator.has_space and self.dynamics.comm.size == 1 else MPI.COMM_SELF
        self.noise_size = count * len(problem.noises)
        #: By the symbol of a factor on an effort: whether it is above 0 in each period, and its logarithm's row there.
        self._factors: dict[str, tuple[Array, Array]] = {}
        unknowns = list(problem.coordinates.parameters)
        for target, column in zip(policies.targets, () if is_fished is None else is_fished.T, strict=False):
            self._factors[target.factor] = (column[:, None], len(unknowns) - 1 + np.cumsum(column))
            unknowns += [Estimated(f"{target.factor} {i}", 1.0, *_FACTORS) for i in np.flatnonzero(column)]
        self.coordinates = Coordinates(unknowns)

    def close(self) -> None:
        self.dynamics.close()

    def values(self, points: Numbers) -> Values:
        """Return the parameters, shaped (batch), and each noise, shaped (period, batch). Autograd can follow it."""
        size = len(self.coordinates.names)
        values = self.coordinates.values(points)
        count = self.periods.count
        for i, noise in enumerate(self.problem.noises):
            standard = points[size + i * count : size + (i + 1) * count]
            values[noise.name] = noise.of(standard, {**self.simulator.parameters, **values})
        for factor, (is_fished, rows) in self._factors.items():
            values[factor] = is_fished * anp.exp(is_fished * points[rows])
        return values

    def inputs(self, values: Values) -> Inputs:
        fixed = {name: values[name] for name in self.coordinates.stated}
        by_period = {name: values[name] for name in (*(each.name for each in self.problem.noises), *self._factors)}
        return Inputs(len(next(iter(fixed.values()))), fixed, by_period)

    def simulated(self, periods: Periods, points: Array) -> Course:
        """Return the course of some points. That of the latest single one is kept, since many results need it."""
        if self._latest and self._latest[0] is periods and np.array_equal(self._latest[1], points):
            return self._latest[2]
        course = periods.simulated(self.inputs(self.values(points)))
        if points.shape[1] == 1:
            self._latest = (periods, points.copy(), course)
        return course

    def first_factors(self, points: Array) -> Array:
        """Return the factors that give the totals, by period, total and point. Those out of reach get a usual one."""
        course = self.simulated(self.periods, points)
        is_met = (course.misses == 0) & (course.factors > 0)
        usual = np.exp(np.ma.median(np.ma.log(np.ma.array(course.factors, mask=~is_met)), axis=0).filled(0.0))
        is_idle = (course.misses == 0) & (course.factors == 0)
        return np.where(is_idle, 0.0, np.where(is_met, np.minimum(course.factors, _UNUSUAL * usual), usual))

    def mapped(self, work: Callable[[slice], Values], count: int) -> Values:
        size = min(self.dynamics.batch_size, -(-count // self.sharing.size))
        return in_batches(work, count, size, self.sharing)

    def courses(self, points: Array) -> Values:
        """Return by period the stocks at its start and after the last, the catches and the mean efforts."""
        periods = self.until_today
        vocabulary = self.simulator.vocabulary

        def work(columns: slice) -> Values:
            course = self.simulated(periods, points[:, columns])
            found = {"misses": course.misses, "factors": course.factors}
            for name in vocabulary.species:
                stock = reading("stock", name)
                starts = periods.by_period(course.readings[stock], periods.start_weights)
                found[stock] = np.vstack([starts, course.final[stock]])[: self.problem.periods + 1]
            summed = [
                *(reading("catch", name) for name in vocabulary.species),
                *(each.total for each in periods.policies.targets),
            ]
            found |= {name: periods.by_period(course.readings[name], periods.weights) for name in summed}
            means = {reading("effort", name): course.readings[reading("effort", name)] for name in vocabulary.controls}
            means["mean stock"] = sum(course.readings[reading("stock", name)] for name in vocabulary.species)
            return found | {
                name: periods.by_period(each, periods.weights) / self.dynamics.period for name, each in means.items()
            }

        return self.mapped(work, points.shape[1])

    def catch_names(self) -> list[str]:
        """Return the readings whose sum is the catch: the totals that the past gives, or else what is removed."""
        given = list(dict.fromkeys(each.total for each in self.periods.policies.targets))
        return given or [reading("catch", name) for name in self.simulator.vocabulary.species]
