"""The optimal steady state from coarse grids to fine ones, with the error of its profit."""

from dataclasses import replace

from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.scheme.grid import graded_like
from fe_harvest.families.age.steady.rest_point import DWINDLED
from fe_harvest.families.age.steady.stationary import best_state, extinct_in
from fe_harvest.families.age.steady.switching import ResolvedState, with_jumps_resolved
from fe_harvest.problem.grids import Changes, Grids, Hold
from fe_harvest.runtime import journal
from fe_harvest.solvers.refinement import refined


class _SteadyGrids(Grids[ResolvedState]):
    """The schemes of a steady state. If it `splits` cells, those round a control's jumps are split on each."""

    def __init__(self, resolution: Resolution, discount: float, splits: bool) -> None:
        resolution.model.require_long_run()
        self.resolution = resolution
        self.discount = discount
        self.splits = splits
        self.refinements = resolution.refinements()
        self.count = len(self.refinements)

    def solved(self, level: int, near: ResolvedState | None) -> ResolvedState:
        scheme = self.resolution.scheme(*self.refinements[level])
        if near and near.state.functional.scheme.grid.is_graded:
            scheme = scheme.on(graded_like(scheme.grid, near.state.functional.scheme.grid))

        def task() -> ResolvedState:
            state = best_state(scheme, self.discount, near.state if near else None)
            found = with_jumps_resolved(state, self.discount) if self.splits else ResolvedState(state)
            return replace(found, coarser_jump_error=near.jump_error if near else 0.0)

        return self.resolution.tasks_on(scheme).once(task)

    def carried(self, plan: ResolvedState, level: int, hold: Hold[ResolvedState]) -> ResolvedState:
        return self.solved(level, plan)

    def errors(self, plan: ResolvedState, changes: Changes) -> dict[str, float]:
        return {
            "grid": abs(changes.values[-1] - changes.values[-2]),
            # The coarse grid's jumps may hide a part of the change, which is three times an error of second order.
            "jumps": plan.jump_error + plan.coarser_jump_error / 3,
            # Near nothing a logistic stock earns twice as much for each fish as it does at its most profitable.
            "dwindling": 2 * DWINDLED * abs(plan.state.forgone or 0.0),
        }


def steady_state(resolution: Resolution, discount: float, splits: bool = True) -> tuple[Optimum, float]:
    """Return the optimal steady state on the finest scheme, and the error estimate of its profit.

    If it `splits` cells, those round a control's jumps are finer. Cycles and branches need equal ones.
    """
    grids = _SteadyGrids(resolution, discount, splits)
    found = refined([grids], grids.solved(0, None))
    return found.plan.state, found.error


def note_exhaustion(state: Optimum) -> None:
    if state.forgone is not None:
        journal.note(
            f"At this discount it does not pay to keep {' and '.join(sorted(extinct_in(state)))}: the steady state has "
            f"none. The most profitable one without a discount earns {state.forgone:.4g} for each unit of time."
        )
