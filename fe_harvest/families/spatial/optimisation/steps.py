"""The time steps of a spatial path or cycle, as refinement sees them."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.optimisation.local_solve import last_barrier, solved
from fe_harvest.families.spatial.solutions import switching, time_grids
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.solvers.refinement import with_steps_resolved

#: The share of the value by which the time steps may err, by dimension, since meshes err more in each.
_TOLERANCES = (2e-6, 1e-5, 1e-4, 1e-4)
#: The most times that steps are fitted to the switches.
_MOST_FITS = 6
#: The longest step beside a switch, in the stock's own time.
_BESIDE_SWITCH = 1.5


@dataclass(frozen=True)
class CollocationSteps:
    tolerance: float
    is_checked: bool = True

    @classmethod
    def on(cls, space: Space, tolerance: float | None = None, is_checked: bool = True) -> "CollocationSteps":
        """Return them with the tolerance that suits this space, or with an eighth of the user's if that is less."""
        return cls(min(_TOLERANCES[space.dimension], (tolerance or 1) / 8), is_checked)

    def indicators(self, plan: Solution) -> Array:
        """Return the steps' errors in units of the profit that is in play while the stock turns over once."""
        unit = plan.problem.magnitudes.profit / plan.problem.rate
        if plan.start is None:
            unit /= plan.closure.times[-1]
        return unit * time_grids.step_errors(plan)

    def split(self, plan: Solution, steps: Array | slice, guess: Solution) -> Solution:
        assert plan.closure.grid is not None
        return _solved_on(guess, plan.closure.grid.split(steps))

    def fitted(self, plan: Solution) -> Solution:
        """Put the edge of a step at each time when a linear control jumps everywhere. Elsewhere the effort would ring.

        The steps beside such a time are first made short, since a long one misplaces it.
        """
        problem = plan.problem
        if not problem.magnitudes.linear:
            return plan
        with suppress(SolverError):
            for _ in range(_MOST_FITS):
                assert plan.closure.grid is not None
                switches = chain.from_iterable(switching.switches(switching.snapped(plan)).values())
                jumps = [each["time"] for each in switches if "mixed" not in (each["from"], each["to"])]
                grid = time_grids.shortened_around(plan.closure.grid, jumps, _BESIDE_SWITCH / problem.rate)
                grid = grid or time_grids.with_edges_at(plan.closure.grid, jumps, problem.model)
                if grid is None:
                    break
                plan = _solved_on(plan, grid)
        return plan


def _solved_on(guess: Solution, grid: TimeGrid) -> Solution:
    return solved(guess.under(time_grids.regridded(guess.closure, grid, guess.closure.period)))


def followed(guess: Solution) -> Solution:
    """Return the steady state or cycle near the one at another value of a parameter."""
    solution = solved(guess)
    if solution.closure.grid:
        solution, _ = with_steps_resolved(CollocationSteps.on(guess.problem.space), solution)
    return solved(solution, last_barrier(guess))
