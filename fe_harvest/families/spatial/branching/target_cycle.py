"""The optimal cycle that a path leads to, if it spirals away from its steady state.

The discount hides the far future from one plan. So the plan is solved again and again from where it has got to, until
it has gone round once more and the cycle that is solved from that round lies beside it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.branching.cycles import cycle_closure, floquet_defect, solved_cycle
from fe_harvest.families.spatial.optimisation.local_solve import solved
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.steady.defect import canonical_spectrum
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal


@dataclass(frozen=True)
class SpiralSettings:
    """How far a path is followed. Times are shares of the period of a small oscillation."""

    #: Each plan has steps of this length, and the next starts so many of them later.
    step: float = 1 / 16
    advance: int = 2
    #: It looks so many discount times ahead of that, but at most `longest`.
    discounting: float = 8.0
    longest: float = 6.0
    most_rounds: int = 30
    #: A cycle is the path's if the last round stays within this share of its swing from it.
    near: float = 0.2


_SETTINGS = SpiralSettings()


def cycle_reached_by(path: Solution) -> Solution | None:
    """Return the cycle of defect 0 that an endless path is found to approach."""
    with suppress(SolverError):
        problem = path.problem
        mean = (path.unknowns @ path.closure.mean)[..., None]
        state = solved(Solution(problem, closures.steady(problem.discount), mean, barrier=path.barrier))
        values = canonical_spectrum(state).values
        growing = values[(values.real > 0) & (values.real < problem.discount) & (values.imag > 0)]
        if len(growing):
            journal.say("following the path until it repeats")
            return _followed(path, state.unknowns[..., 0], 2 * np.pi / growing.imag.min())
    return None


def _followed(path: Solution, centre: Array, period: float) -> Solution | None:
    problem = path.problem
    step = _SETTINGS.step * period
    ahead = min(_SETTINGS.discounting / problem.discount, _SETTINGS.longest * period)
    edges = step * np.arange(_SETTINGS.advance + np.ceil(ahead / step) + 1)
    closure = closures.endless(TimeGrid(edges, problem.discount))
    path = solved(path.under(closure))
    passed = closure.times[closure.times <= edges[_SETTINGS.advance] * (1 + 1e-9)]
    times = np.zeros(0)
    unknowns = path.unknowns[..., :0]
    rounds = 0
    for number in range(int(_SETTINGS.most_rounds / _SETTINGS.step / _SETTINGS.advance)):
        times = np.append(times, number * passed[-1] + passed)
        unknowns = np.concatenate([unknowns, path.unknowns[..., : len(passed)]], axis=2)
        above = total(problem.comm, problem.space.volumes @ (unknowns[:, 0] - centre[:, 0, None]))
        rises = np.flatnonzero((above[:-1] < 0) & (above[1:] >= 0))
        if len(rises) > max(rounds, 1):
            rounds = len(rises)
            begin, end = (np.interp(0, above[i : i + 2], times[i : i + 2]) for i in rises[-2:])
            if cycle := _cycle_beside(path, times - begin, unknowns, end - begin):
                return cycle
        later = path.at(closure.times + passed[-1])
        path = solved(replace(path, unknowns=later, start=unknowns[:, : problem.count, -1]))
    return None


def _cycle_beside(path: Solution, times: Array, unknowns: Array, period: float) -> Solution | None:
    problem = path.problem
    closure = cycle_closure(period, problem.discount)
    weights = np.array([np.interp(closure.times, times, unit) for unit in np.eye(len(times))])
    guess = Solution(problem, closure, unknowns @ weights, barrier=path.barrier)
    mean = guess.unknowns @ closure.mean
    with suppress(SolverError):
        cycle = solved_cycle(guess)
        moments = range(len(closure.times))
        swing = max(problem.distance(guess.unknowns[..., k], mean) for k in moments)
        miss = max(problem.distance(guess.unknowns[..., k], cycle.unknowns[..., k]) for k in moments)
        if miss < _SETTINGS.near * swing and floquet_defect(cycle) == 0:
            return cycle
    return None
