"""One run of the interior-point method on a spatial model, from a guess to a solution."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.optimisation.barrier_problem import KeptControls, Point
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.problem.search import LeftBehind
from fe_harvest.runtime import iterations, journal
from fe_harvest.runtime.iteration_log import Iterate
from fe_harvest.solvers.interior_point import InteriorPoint, InteriorPointSettings, Progress

#: Sees each iterate and its residual. It may end the run by raising `LeftBehind`.
type Watch = Callable[[Solution, float], None]

#: From a plain guess.
COLD = InteriorPointSettings(first_barrier=3e-2, regularisation=1.0, ascends=True, most_steps=200, is_guess=True)
#: From a guess that aims at a kind of optimum.
GUIDED = InteriorPointSettings(first_barrier=3e-3, regularisation=1.0, ascends=True, most_steps=120, is_guess=True)
#: From an earlier run.
SEEDED = InteriorPointSettings(first_barrier=1e-3, regularisation=0.1, ascends=True, most_steps=200)
#: From the solution on a coarser grid.
WARM = InteriorPointSettings(first_barrier=1e-4)


def interior_point(
    guess: Solution, last: float, settings: InteriorPointSettings = WARM, watch: Watch | None = None
) -> Solution:
    """Return the solution at the barrier `last`.

    Where a control hardly matters, as on a stock that is gone, a tiny barrier may be out of reach. The solution at the
    barrier before is then returned if that is acceptable. It carries its barrier, which error estimates count.
    """
    most_steps = PETSc.Options().getInt("snes_max_it", settings.most_steps)
    settings = replace(settings, first_barrier=max(settings.first_barrier, last), most_steps=most_steps)
    with closing(SolverPolicy(last_resort=True)) as policy, np.errstate(all="ignore"):
        problem = KeptControls(guess, settings, policy)
        run = _Run(problem, InteriorPoint(problem, problem.start(), settings), watch)
        try:
            run.to_barrier(last)
        except SolverError as failure:
            if run.acceptable:
                return run.acceptable
            raise problem.infeasibility(run.method.point) or failure from None
        if run.left_behind is not None:
            raise LeftBehind(run.left_behind)
        if infeasible := problem.infeasibility(run.method.point):
            raise infeasible
        return problem.solution(run.method.point)


class _Run:
    """It drives the method, and keeps the run's log of iterations told where that stands."""

    def __init__(self, problem: KeptControls, method: InteriorPoint, watch: Watch | None) -> None:
        self.problem = problem
        self.method = method
        self.watch = watch
        #: The solution at the least barrier so far, if that barrier is acceptable.
        self.acceptable: Solution | None = None
        #: The value at which the watch ended the run, if it did.
        self.left_behind: float | None = None

    def to_barrier(self, last: float) -> None:
        method = self.method
        settings = replace(method.settings, first_barrier=float(f"{method.barrier:.6g}"))
        name = f"interior point, {settings}, to {last:.6g}" + ", watched" * bool(self.watch)
        with iterations.logged(
            self.problem.comm, name, lambda: (method.point.unknowns, method.point.rows)
        ) as iteration:
            if earlier := iteration.take_earlier():
                self._resume(earlier)
                iteration.repeat_failure()
            elif settings.is_guess:
                method.point = self.problem.priced(method.point)
            del earlier
            if self.left_behind is None:
                self._iterate(last, iteration)

    def _iterate(self, last: float, iteration: iterations.Iteration) -> None:
        method = self.method
        problem = self.problem

        def offer() -> None:
            iterate = self._present()
            iteration.offer(lambda: iterate)

        def before_step(point: Point, error: float) -> None:
            offer()
            if self.watch:
                self.watch(problem.solution(point), error)

        try:
            for point in method.centres(last, before_step):
                if method.barrier <= method.settings.acceptable_barrier and not problem.infeasibility(point):
                    self.acceptable = problem.solution(point)
                # On a large mesh each copy of a path counts.
                del point
            self.acceptable = None
        except LeftBehind as ending:
            self.left_behind = ending.args[0]
        finally:
            offer()

    def _present(self) -> Iterate:
        progress = self.method.progress
        point = self.method.point
        arrays = {"unknowns": point.unknowns, "slacks": point.slacks, "scales": self.problem.system.scales}
        facts: dict[str, object] = {"progress": progress._asdict(), "left_behind": self.left_behind}
        if self.acceptable:
            arrays["acceptable"] = self.acceptable.unknowns
            facts["acceptable_barrier"] = self.acceptable.barrier
        return Iterate(progress.steps, arrays, facts)

    def _resume(self, earlier: Iterate) -> None:
        arrays = earlier.arrays
        progress = Progress(**earlier.facts["progress"])
        point = replace(self.method.point, unknowns=arrays["unknowns"], slacks=arrays["slacks"])
        self.method.resume(self.problem.at_barrier(point, progress.barrier, arrays["scales"]), progress)
        self.left_behind = earlier.facts["left_behind"]
        if "acceptable" in arrays:
            barrier = earlier.facts["acceptable_barrier"]
            self.acceptable = replace(self.problem.guess, unknowns=arrays["acceptable"], barrier=barrier)
        journal.WORK["recalled_steps"] += earlier.steps
