"""The optimal path from a stock to one steady state, on one mesh."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.inversion import root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.steady.defect import slowest_decay
from fe_harvest.families.spatial.steady.states import SteadyState
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.time_grid import TimeGrid, along_time
from fe_harvest.runtime import journal
from fe_harvest.solvers.newton import NewtonSettings

#: A path has arrived when its last stock is this close to the target, relative to its size.
ARRIVED = 2e-3
#: Newton's tolerance for a path that leads to another, and for the answer.
ROUGH, EXACT = 1e-5, 3e-9
#: The first horizon in the target's own times and at most in discount times; the first step in the stock's own times;
#: and how steps grow.
_DECAY_TIMES, _DISCOUNT_TIMES, _FIRST_STEP, _GROWTH = 12, 30, 0.02, 2.5
#: After the first number of discount times nothing is worth anything, so a slow approach will do. The second ends it.
_WORTHLESS, _LONGEST = 25, 100
#: The continuation splits a step whose stocks jump by more than this, up to so many steps.
_COARSE_JUMP, _MOST_COARSE_STEPS = 0.01, 60
#: Refinement splits the steps above this share of the roughest, in at most so many rounds, up to so many times.
_MARKED, _MOST_ROUNDS, _MOST_TIMES = 0.05, 8, 300


@dataclass(eq=False)
class Path:
    target: SteadyState
    start: Array
    grid: TimeGrid
    #: Shaped (owned node, column, time).
    fields: Array
    value: float = np.nan

    @property
    def gap(self) -> float:
        return self.target.problem.distance(self.fields[:, :, -1], self.target.fields)

    def on(self, grid: TimeGrid) -> Array:
        return along_time(self.grid.interpolation(grid.times), self.fields)

    def solution(self) -> Solution:
        """The same path under the endless closure, with the target for its tail."""
        unknowns = np.concatenate([self.fields, self.target.fields[..., None]], axis=2)
        solution = Solution(self.target.problem, closures.endless(self.grid), unknowns, self.start)
        vars(solution)["value"] = self.value
        return solution


class PathSolver:
    """Solves for paths to one target. Close it to free its factorisations."""

    def __init__(self, target: SteadyState) -> None:
        self.target, self.problem = target, target.problem
        self.policy = SolverPolicy(about=Jacobian(target.solution.system(), target.solution.unknowns))

    def close(self) -> None:
        self.policy.close()

    def system(self, start: Array, grid: TimeGrid) -> OptimalitySystem:
        problem, steady = self.problem, self.target.fields
        end = steady[:, problem.count : 2 * problem.count]
        scales = problem.scales(steady, start)
        return OptimalitySystem(problem, closures.approaching(grid), scales, start, end)

    def solve(
        self,
        start: Array,
        grid: TimeGrid,
        guess: Array,
        tolerance: float = ROUGH,
        max_steps: int = 12,
        watch: Callable[[Array], None] | None = None,
        hasty: bool = False,
    ) -> Path:
        system = self.system(start, grid)

        def report(flat: Array, step: int, norm: float) -> None:
            journal.say(
                f"path on {self.problem.space.size} nodes: Newton step {step}, residual {norm:.1e}", routine=True
            )
            if watch:
                watch(system.unpack(flat))

        newton = NewtonSettings(tolerance, max_steps)
        fields = root_of(system, guess, newton.hasty() if hasty else newton, self.policy, report)
        return Path(self.target, start, grid, fields, self._value(system, grid, fields))

    def _value(self, system: OptimalitySystem, grid: TimeGrid, fields: Array) -> float:
        """With the target's value beyond the horizon, and the stock that is left over at the target's prices."""
        count, space, steady = self.problem.count, self.problem.space, self.target.fields
        surplus = space.halo.sum(multiply(space.mass, space.halo.fill(fields[:, :count, -1] - steady[:, :count])))
        tail = self.target.value + total(space.comm, np.vdot(steady[:, count : 2 * count], surplus))
        return float(grid.weights @ system.lagrangian(fields) + np.exp(-grid.discount * grid.edges[-1]) * tail)

    @functools.cached_property
    def first_grid(self) -> TimeGrid:
        problem = self.problem
        decay = slowest_decay(self.target.spectrum)
        # Rounded, since the decay is only rough and its last digits depend on the number of ranks.
        horizon = 2.0 ** round(
            float(np.log2(min(_DECAY_TIMES / max(decay, 1e-300), _DISCOUNT_TIMES / problem.discount)))
        )
        return TimeGrid.graded(min(_FIRST_STEP / problem.rate, horizon / 100), horizon, problem.discount, _GROWTH)

    def find(self, start: Array, near: Path | None = None, shortest: float = 2e-3) -> Path:
        """Continue in the initial stock from the target, or from the path `near`."""
        steady, count = self.target.fields, self.problem.count
        grid = self.first_grid
        path = near or Path(self.target, steady[:, :count], grid, np.repeat(steady[..., None], len(grid.times), 2))
        origin, before = path.start, None
        reached, step, last_step = 0.0, 1.0, 1.0
        while reached < 1:
            step = min(step, 1 - reached)
            guess = path.fields
            if before is not None:
                guess = guess + (guess - before.on(path.grid)) * step / last_step
            try:
                trial = self.solve(origin + (reached + step) * (start - origin), path.grid, guess, hasty=True)
                before, path = path, self._arrive(trial)
            except SolverError as error:
                step /= 2
                if step < shortest:
                    raise SolverError(
                        f"continuation in the initial stock got {reached:.0%} of the way from the target ({error})"
                    ) from None
                continue
            reached, last_step, step = reached + step, step, step * 1.5
            if reached < 1:
                journal.say(f"continuing in the initial stock: {reached:.0%}", routine=True)
                path = self._resolve_roughly(path)
        return path

    def _arrive(self, path: Path) -> Path:
        for _ in range(5):
            gap, grid = path.gap, path.grid
            if gap < ARRIVED or (grid.discount * grid.edges[-1] > _WORTHLESS and gap < 20 * ARRIVED):
                return path
            if grid.discount * grid.edges[-1] > _LONGEST:
                break
            path = self.solve(path.start, grid.extended(), path.on(grid.extended()))
            if path.gap > 0.9 * gap:
                break
        raise SolverError("the path does not arrive at its target")

    def _roughness(self, path: Path) -> Array:
        """Each step's mean square jump in the stocks, relative to their size."""
        problem = self.problem
        jumps = (
            path.grid.jumps(path.start, path.fields[:, : problem.count])
            / problem.scales(path.start, path.target.fields)[: problem.count, None]
        )
        return np.asarray(
            total(problem.comm, np.einsum("n,nst->t", problem.space.volumes, jumps**2)) / problem.space.measure()
        )

    def _resolve_roughly(self, path: Path) -> Path:
        """Split steps so coarse that the continuation could lose its way in them."""
        coarse = self._roughness(path) > _COARSE_JUMP**2
        if not coarse.any() or len(coarse) > _MOST_COARSE_STEPS:
            return path
        try:
            return self.solve(path.start, path.grid.split(coarse), path.on(path.grid.split(coarse)))
        except SolverError:
            return path

    def resolve(self, path: Path, tolerance: float) -> tuple[Path, float]:
        """Refine until halving every step moves the value by less than `tolerance`, and by how much."""
        for attempt in range(1, _MOST_ROUNDS + 1):
            halved = self.solve(path.start, path.grid.split(), path.on(path.grid.split()), max_steps=25)
            change = abs(halved.value - path.value)
            if change <= tolerance * value_scale(path) or attempt == _MOST_ROUNDS or len(path.grid.times) > _MOST_TIMES:
                break
            weighted = self._roughness(path) * np.exp(-path.grid.discount * path.grid.edges[:-1])
            grid = path.grid.split(weighted > _MARKED * weighted.max())
            path = self.solve(path.start, grid, halved.on(grid), max_steps=25)
        return path, change


def value_scale(path: Path) -> float:
    return max(abs(path.value), abs(path.target.value), 1e-300)
