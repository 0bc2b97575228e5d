"""A small stock that can grow far: the time steps and the magnitudes that a plan to rebuild it needs."""

from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.families.spatial.discrete.magnitudes import magnitudes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import History
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.numerics.parallel import Array, largest, total
from fe_harvest.problem.closure import Closure


@dataclass(frozen=True)
class RecoverySettings:
    """How a depleted stock is told to recover, and how its plan is sized and stepped."""

    #: A stock recovers if it rises by this share of its greatest size when it is left alone.
    recovery: float = 0.5
    #: It then gets stages in which it rises by this share at most.
    rise: float = 0.25
    #: There are at most so many steps, by the dimension of the water.
    most_steps: tuple[int, ...] = (80, 40, 25, 25)
    #: It has recovered after this share of its rise.
    recovered: float = 0.9
    #: The rise is followed for at most so many discount times.
    worthless: float = 20.0
    #: A recovered stock is typically fished down to this share.
    fished: float = 0.6
    #: Its worth today is taken to be at least this share of its worth then.
    least_worth: float = 1e-4


_SETTINGS = RecoverySettings()


@dataclass(frozen=True)
class Recovery:
    #: With the magnitudes of the recovered stock.
    problem: DiscreteProblem
    #: When it has recovered, and the greatest share of its size that it gains in a unit of time.
    time: float
    pace: float
    #: The stock then.
    stock: Array

    @classmethod
    def of(cls, problem: DiscreteProblem, unfished: History) -> "Recovery | None":
        times, stocks = unfished
        rises = np.diff(stocks).clip(0) / problem.scales(stocks)[: problem.count, None]
        rises = total(problem.comm, np.einsum("n,nst->st", problem.space.volumes, rises)) / problem.space.measure()
        rises = rises[np.argmax(rises.sum(axis=1))]
        paces = rises / np.diff(times)
        # A stock that grows ever faster has no recovered size.
        if rises.sum() < _SETTINGS.recovery or paces[-1] == paces.max():
            return None
        model = problem.model
        factors = {}
        for s, species in enumerate(model.species):
            fished = _SETTINGS.fished * largest(problem.comm, stocks[:, s])
            factors[species.name] = max(1.0, fished / problem.typical[s])
        sizes = replace(magnitudes(model, problem.space, factors), is_recovered=True)
        scaled = DiscreteProblem(model, problem.space, problem.formulation, like=sizes)
        step = 1 + np.searchsorted(np.cumsum(rises), _SETTINGS.recovered * rises.sum())
        return cls(scaled, times[step], paces.max(), stocks[..., step])

    @property
    def worth(self) -> float:
        """The discount factor of the recovery."""
        return max(float(np.exp(-self.problem.discount * self.time)), _SETTINGS.least_worth)

    def resolved_by(self, closure: Closure) -> Closure:
        """Return the closure with short steps until twice the time of recovery, since fishing delays it."""
        grid = closure.grid
        until = 2 * self.time
        assert grid is not None
        while closure.tail == 1 and grid.edges[-1] < min(until, _SETTINGS.worthless / grid.discount):
            grid = grid.extended()
        longest = _SETTINGS.rise * grid.stages / self.pace
        most = _SETTINGS.most_steps[self.problem.space.dimension]
        while (long := (np.diff(grid.edges) > longest) & (grid.edges[:-1] < until)).any() and len(grid.edges) < most:
            grid = grid.split(long)
        return time_grids.regridded(closure, grid, closure.period)
