"""The optimal steady state from coarse grids to fine ones, with the error of its profit."""

from functools import partial
from typing import NamedTuple

from fe_harvest.errors import InputError
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.scheme.grid import graded_like
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.rest_point import DWINDLED
from fe_harvest.families.age.steady.stationary import best_state, extinct_in
from fe_harvest.families.age.steady.switching import ResolvedState, with_jumps_resolved
from fe_harvest.runtime import journal


class EstimatedState(NamedTuple):
    state: Optimum
    profit_error: float


def _require_autonomous(resolution: Resolution) -> None:
    if key := resolution.model.depends_on_time():
        raise InputError(f"{key} depends on the time t, so there is no steady state: use `solve` or `simulate`")


def steady_state(resolution: Resolution, discount: float) -> EstimatedState:
    """On the finest scheme, with its age cells split where a control jumps."""
    _require_autonomous(resolution)
    found: list[ResolvedState] = []
    profits: list[float] = []
    for scheme in resolution.schemes():
        near = found[-1].state if found else None
        if near and near.functional.scheme.grid.is_graded:
            scheme = scheme.on(graded_like(scheme.grid, near.functional.scheme.grid))
        found = [*found[-1:], resolution.tasks_on(scheme).once(partial(_resolved_state, scheme, discount, near))]
        profits.append(found[-1].state.value)
    coarse, fine = found
    # The coarse grid's jumps may hide a part of the change, which is three times an error of second order.
    error = abs(fine.state.value - coarse.state.value) + fine.jump_error + coarse.jump_error / 3
    error += abs(profits[-2] - profits[-3]) if resolution.halves_in_turn else 0.0
    note_exhaustion(fine.state)
    # Near nothing a logistic stock earns twice as much for each fish as it does at its most profitable.
    return EstimatedState(fine.state, error + 2 * DWINDLED * abs(fine.state.forgone or 0.0))


def _resolved_state(scheme: Scheme, discount: float, near: Optimum | None) -> ResolvedState:
    return with_jumps_resolved(best_state(scheme, discount, near), discount)


def note_exhaustion(state: Optimum) -> None:
    if state.forgone is not None:
        journal.note(
            f"At this discount it does not pay to keep {' and '.join(sorted(extinct_in(state)))}: the steady state has "
            f"none. The most profitable one without a discount earns {state.forgone:.4g} for each unit of time."
        )


def steady_state_on_equal_cells(resolution: Resolution, discount: float) -> Optimum:
    """For cycles and branches, which start from it."""
    _require_autonomous(resolution)
    state = None
    for scheme in resolution.schemes():
        state = resolution.tasks_on(scheme).once(partial(best_state, scheme, discount, state))
    assert state is not None
    return state
