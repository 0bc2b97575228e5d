"""The optimal path to one steady state, as a first guess for the search.

Under the closure `approaching` the last costate is the target's, so the path can lead nowhere else. It is continued in
the initial stock from the target itself, where it is constant. The result is solved again under the endless closure,
like every other plan.
"""

from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.families.spatial.solutions.solution import Solution, tail_gap
from fe_harvest.families.spatial.steady.defect import slowest_decay
from fe_harvest.families.spatial.steady.states import SteadyState, solve_steady
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime import journal
from fe_harvest.solvers.newton import NewtonSettings


@dataclass(frozen=True)
class ApproachSettings:
    """The time steps of a path to a target, and the continuation that finds it."""

    #: A path has arrived when its last stock is this close to the target, relative to its size.
    arrived: float = 2e-3
    #: After `worthless` discount times this gap will do. No horizon is doubled beyond `longest` of them.
    nearly_arrived: float = 0.04
    worthless: float = 25.0
    longest: float = 100.0
    #: The first horizon in the target's own times, and at most in discount times.
    decay_times: float = 12.0
    discount_times: float = 30.0
    #: The first step in the stock's own time, and the factor by which steps grow.
    first_step: float = 0.02
    growth: float = 2.5
    #: The continuation splits a step whose stocks jump by more than this share, up to `most_steps` steps.
    coarse_jump: float = 0.01
    most_steps: int = 60
    newton: NewtonSettings = field(default_factory=lambda: NewtonSettings(tolerance=1e-5, most_steps=12))


_SETTINGS = ApproachSettings()


class Approach:
    """It solves for paths to one target, each with that target for its tail. Close it to free its factorisations."""

    def __init__(self, target: SteadyState, last_resort: bool = False) -> None:
        self.target = target
        self.problem = target.problem
        about = Jacobian(target.solution.system(), target.solution.unknowns)
        self.policy = SolverPolicy(about=about, last_resort=last_resort)

    def close(self) -> None:
        self.policy.close()

    def system(self, start: Array, grid: TimeGrid) -> OptimalitySystem:
        problem = self.problem
        steady = self.target.fields
        end = steady[:, problem.count : 2 * problem.count]
        return OptimalitySystem(problem, closures.approaching(grid), problem.scales(steady, start), start, end)

    def solve(self, guess: Solution, newton: NewtonSettings = _SETTINGS.newton) -> Solution:
        assert guess.start is not None and guess.closure.grid is not None
        fields = root_of(self.system(guess.start, guess.closure.grid), guess.unknowns[..., :-1], newton, self.policy)
        return replace(guess, unknowns=np.concatenate([fields, self.target.fields[..., None]], axis=2))

    def staying(self) -> Solution:
        """Return the path that starts at the target, on a grid long enough for others to get there."""
        problem = self.problem
        decay = max(slowest_decay(self.target.spectrum), TINY)
        horizon = min(_SETTINGS.decay_times / decay, _SETTINGS.discount_times / problem.discount)
        # Rounded, since the decay is only rough and its last digits depend on the number of ranks.
        horizon = 2.0 ** round(float(np.log2(horizon)))
        first = min(_SETTINGS.first_step / problem.rate, horizon / 100)
        closure = closures.endless(TimeGrid.graded(first, horizon, problem.discount, _SETTINGS.growth))
        steady = self.target.fields
        unknowns = np.repeat(steady[..., None], len(closure.times), axis=2)
        return Solution(problem, closure, unknowns, steady[:, : problem.count])

    def find(self, start: Array, near: Solution | None = None, shortest: float = 2e-3) -> Solution:
        """Continue in the initial stock from the target, or from the path `near`, in steps no shorter than that."""
        path = near or self.staying()
        origin = path.start
        before: Solution | None = None
        reached = 0.0
        step = last_step = 1.0
        while reached < 1:
            step = min(step, 1 - reached)
            unknowns = path.unknowns
            if before is not None:
                unknowns = unknowns + (unknowns - before.under(path.closure).unknowns) * step / last_step
            guess = replace(path, unknowns=unknowns, start=origin + (reached + step) * (start - origin))
            try:
                before = path
                path = self._arrived(self.solve(guess, _SETTINGS.newton.hasty()))
            except SolverError as error:
                step /= 2
                if step < shortest:
                    raise SolverError(
                        f"continuation in the initial stock got {reached:.0%} of the way from the target ({error})"
                    ) from None
                continue
            reached += step
            last_step = step
            step *= 1.5
            if reached < 1:
                journal.say(f"continuing in the initial stock: {reached:.0%}", routine=True)
                path = self._roughly_resolved(path)
        return path

    def _arrived(self, path: Solution) -> Solution:
        """Double the horizon until the path is near its target, for as long as that brings it nearer."""
        for _ in range(5):
            gap = tail_gap(path)
            spent = path.closure.discount * path.closure.times[-1]
            if gap < (_SETTINGS.nearly_arrived if spent > _SETTINGS.worthless else _SETTINGS.arrived):
                return path
            if spent > _SETTINGS.longest:
                break
            path = self.solve(path.under(time_grids.lengthened(path.closure)))
            if tail_gap(path) > 0.9 * gap:
                break
        raise SolverError("the path does not arrive at its target")

    def _roughly_resolved(self, path: Solution) -> Solution:
        """Split the steps that are so coarse that the continuation could lose its way in them."""
        grid = path.closure.grid
        assert grid is not None
        is_coarse = time_grids.step_errors(path) * np.exp(grid.discount * grid.edges[:-1]) > _SETTINGS.coarse_jump**2
        if is_coarse.any() and len(is_coarse) <= _SETTINGS.most_steps:
            with suppress(SolverError):
                return self.solve(path.under(closures.endless(grid.split(is_coarse))))
        return path


def approached(start: Array, near: Solution, from_target: bool = False) -> Solution:
    """Return the path from this stock to the steady state that a guess ends near.

    It is continued from that guess, or else `from_target`, and then lies on the guess's time steps.
    """
    with closing(Approach(solve_steady(near.problem, near.unknowns[..., -1]), last_resort=from_target)) as approach:
        return approach.find(start).under(near.closure) if from_target else approach.find(start, near)
