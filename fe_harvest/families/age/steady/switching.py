"""Jumps of the controls in age and time: what it costs that they lie between cells, and finer cells round them.

A control is constant in a cell, so a jump is misplaced by up to half a cell. A value that was maximised errs by the
square of that, and the profit of a discounted steady state in proportion. Halving the cells often leaves a jump where
it was, so the change from a coarser grid shows neither error.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals.controls import ControlBlock, Layout
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.scheme.grid import GradedGrid
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.numerics.parallel import Array, anywhere, largest, smallest, total
from fe_harvest.runtime import journal

_TIME = 0
_AGE = 2


@dataclass(frozen=True)
class JumpSettings:
    """What counts as a jump of a control, and how the age cells are split around one."""

    #: A change from one cell to the next is a jump above this share of a linear control's range.
    linear_jump: float = 0.05
    #: For any other control it is a jump above this share.
    curved_jump: float = 1 / 3
    #: Cells are split until jumps leave this share of the profit in doubt, in at most `most_rounds`.
    profit_tolerance: float = 2.5e-4
    most_rounds: int = 5
    #: A round splits a cell into at most so many.
    most_pieces: int = 16
    #: It also splits so many neighbours on each side, into which a jump may move.
    neighbours: int = 1
    #: A graded grid has at most twice the cells that were asked for, and so many more.
    spare_cells: int = 400
    spare_cells_in_water: int = 80
    #: An effort that takes nearly all within a step is of first order, and so is one on a shore. The change from a
    #: coarser grid is then only about the error. This is the margin on it.
    stiff_margin: int = 2


_SETTINGS = JumpSettings()


@dataclass(frozen=True, eq=False)
class ResolvedState:
    state: Optimum
    #: How much the places of its jumps leave the profit in doubt, and how much they did on the level before.
    jump_error: float = 0.0
    coarser_jump_error: float = 0.0

    @property
    def value(self) -> float:
        return self.state.value

    @property
    def value_scale(self) -> float:
        return self.state.value_scale


def _jumps(layout: Layout, block: ControlBlock, array: Array, axis: int) -> Array:
    """Return the differences along an axis, where they are jumps, and else zero."""
    acting = array[:, block.weights[1] > 0]
    covered = largest(layout.comm, acting) - smallest(layout.comm, acting)
    least = _SETTINGS.linear_jump * covered
    if block.control.name not in layout.scheme.terms.linear:
        # A curved control also follows jumps of the stock, whose places are not chosen. A switch meets both bounds.
        meets_both = all(anywhere(layout.comm, np.isclose(array, bound)) for bound in (block.lower, block.upper))
        least = _SETTINGS.curved_jump * covered if meets_both else np.inf
    changes = np.diff(array, axis=axis)
    changes[abs(changes) <= least] = 0
    if axis == _TIME and layout.scheme.model.period:
        # The steps end with the seasons, so the jump into a closed one is in its place.
        is_closed = np.broadcast_to(block.lower == block.upper, array.shape)
        changes[is_closed[1:] | is_closed[:-1]] = 0
    return changes


def _moved_jumps(layout: Layout, arrays: list[Array]) -> Iterator[list[Array]]:
    """Yield the controls with every jump moved by one cell: to its low side, and then to its high side."""
    for sign in (1, -1):
        moved = []
        has_jumps = False
        for block, array in zip(layout.blocks, arrays, strict=True):
            rise = np.zeros(array.shape)
            for axis in (_TIME, _AGE):
                jumps = sign * _jumps(layout, block, array, axis).swapaxes(0, axis)
                along = rise.swapaxes(0, axis)
                np.maximum(along[:-1], jumps, out=along[:-1])
                np.maximum(along[1:], -jumps, out=along[1:])
            has_jumps |= bool(rise.any())
            moved.append(np.clip(array + sign * rise, block.lower, block.upper))
        if anywhere(layout.comm, has_jumps):
            yield moved


def grid_error(path: Trajectory, controls: list[Array], value: float, change: float) -> float:
    """Return the error of a path's value, given its change from the grid twice as coarse."""
    scheme = path.scheme
    is_stiff = path.extremes.is_saturated or any(scheme.habitat.fished_shore(name) is not None for name in scheme.names)
    return change * (_SETTINGS.stiff_margin if is_stiff else 1) + _value_error_of_jumps(path, controls, value)


def _value_error_of_jumps(path: Trajectory, controls: list[Array], value: float) -> float:
    """Return what a maximised value may lose by the places of its jumps.

    Near its top the value is a parabola in a jump's place. Moving that one cell each way loses V″h² in all, and half a
    cell from the top loses an eighth of that. A quarter is taken, since the parabola is rough over a whole cell.
    """
    loss = 0.0
    for moved in _moved_jumps(path.layout, controls):
        # A policy that the stock cannot bear says nothing of the parabola.
        with suppress(SolverError):
            loss += abs(value - path.value(moved))
    return loss / 4


def _profit_errors(state: Optimum) -> Array:
    """Return for each gap between age nodes the most that moving its jumps by half a cell changes the profit.

    With g the derivatives of the profit on the two sides, that is |jump| · (|g₋ + g₊| / 4 + |g₋ − g₊| / 8).
    """
    cycle = state.functional
    scheme = state.functional.scheme
    assert isinstance(cycle, Cycle)
    jumps = [_jumps(cycle.layout, b, array, _AGE) for b, array in zip(cycle.layout.blocks, state.controls, strict=True)]
    errors = np.zeros(scheme.cells)
    if not anywhere(scheme.comm, any(jump.any() for jump in jumps)):
        return errors
    undiscounted = Cycle(scheme)
    undiscounted.unknowns = cycle.unknowns
    undiscounted.value(state.controls)
    for block, jump, g in zip(cycle.layout.blocks, jumps, undiscounted.gradient(state.controls), strict=True):
        if jump.shape[_AGE]:
            is_local = "space" in block.control.varies
            g = g if is_local else total(scheme.comm, g)
            younger = g[..., :-1]
            older = g[..., 1:]
            own = (abs(jump) * (abs(younger + older) / 4 + abs(younger - older) / 8)).sum(axis=(0, 1))
            errors += total(scheme.comm, own) if is_local else own
    return errors


def _split_grid(state: Optimum, errors: Array, allowed: float) -> GradedGrid | None:
    """Return a grid that is finer where the errors are, if there are cells to spare."""
    from scipy.ndimage import maximum_filter1d

    scheme = state.functional.scheme
    grid = scheme.grid
    spans = scheme.grid.rule(1.0).weights
    counts = errors > allowed / (2 * np.count_nonzero(errors))
    marked = maximum_filter1d(np.append(counts, False) | np.append(False, counts), 2 * _SETTINGS.neighbours + 1)
    cells = round(grid.oldest / grid.step)
    most = 2 * cells + (_SETTINGS.spare_cells_in_water if scheme.habitat.space else _SETTINGS.spare_cells)
    pieces = min(_SETTINGS.most_pieces, 2 ** int(np.ceil(np.log2(errors.sum() / allowed))))
    # The two half spans at the ends of an equal grid are no sign of a jump.
    widest = spans if grid.is_graded else np.full(len(spans), grid.step)
    while pieces > 1:
        finer = GradedGrid(grid.oldest, cells, grid.span_edges(), np.where(marked, widest / pieces, widest))
        if finer.cells <= most:
            return finer
        pieces //= 2
    return None


def with_jumps_resolved(state: Optimum, discount: float) -> ResolvedState:
    """Return the steady state on age cells that are split round its jumps, where those leave its profit in doubt."""
    errors = _profit_errors(state)
    # The cells of a cycle with seasons must stay equal, since each is a time step.
    for _ in range(0 if state.functional.scheme.model.period else _SETTINGS.most_rounds):
        allowed = _SETTINGS.profit_tolerance * (state.functional.turnover or state.profit_scale)
        if errors.sum() <= allowed or (grid := _split_grid(state, errors, allowed)) is None:
            break
        try:
            finer = best_state(state.functional.scheme.on(grid), discount, state)
        except SolverError:
            journal.note(
                "The steady state did not converge on finer age cells round the ages at which a control switches. "
                "It is given on the last cells where it did, and the error estimate allows for those."
            )
            break
        state = replace(finer, iterations=state.iterations + finer.iterations)
        errors = _profit_errors(state)
    return ResolvedState(state, float(errors.sum()))
