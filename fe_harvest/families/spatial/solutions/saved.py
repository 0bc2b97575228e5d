"""An earlier run's fields as unknowns, stocks and policies of this one."""

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions.solution import Solution, with_totals
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.outcome import Saved
from fe_harvest.problem.time_grid import TimeGrid, along_time


def _at_nodes(saved: Saved, problem: DiscreteProblem, name: str) -> Array:
    return saved.at(name, problem.space.x[: problem.space.halo.owned], problem.comm)[:, 0]


def stock(saved: Saved, problem: DiscreteProblem) -> Array:
    """Return the last stock, shaped (owned node, species)."""
    return np.column_stack([_at_nodes(saved, problem, f"stock_{s.name}")[:, -1] for s in problem.model.species])


def unknowns(saved: Saved, problem: DiscreteProblem) -> Array:
    """Return the unknowns at the saved frames.

    What a run does not store, such as totals and multipliers, is only guessed.
    """
    found = np.repeat(problem.starting_from(stock(saved, problem))[..., None], len(saved.frames), axis=2)
    columns = {name: c for name, c in problem.headers().items() if problem.blocks[c].is_field}
    columns |= {f"effort_{problem.blocks[c].name}": c for c in problem.formulation.columns("control")}
    for name, column in columns.items():
        found[:, column] = _at_nodes(saved, problem, name)
    return found


def guess(saved: Saved, problem: DiscreteProblem, closure: Closure, start: Array | None) -> Solution:
    values = in_time(saved, unknowns(saved, problem), closure.times)
    return Solution(problem, closure, with_totals(problem, values, closure), start)


def path(saved: Saved, problem: DiscreteProblem) -> Solution:
    """Return the saved path on its own time steps, with its last frame for a tail."""
    closure = closures.endless(TimeGrid(edges(saved), problem.discount))
    frames = unknowns(saved, problem)
    held = np.concatenate([frames[..., 1:], frames[..., -1:]], axis=2)
    return Solution(problem, closure, held, frames[:, : problem.count, 0])


def edges(saved: Saved) -> Array:
    if "edges" not in saved.facts:
        raise InputError("only a run of `solve` can seed `solve`")
    return np.array(saved.facts["edges"])


def in_time(saved: Saved, values: Array, times: Array) -> Array:
    """Interpolate from the saved frames to these times.

    Beyond its end a run repeats its last period, or holds its last values.
    """
    if "edges" not in saved.facts:
        return values @ np.array([np.interp(times, saved.frames, unit) for unit in np.eye(len(saved.frames))])
    grid = TimeGrid(edges(saved), saved.facts["discount"])
    times = grid.folded(times, saved.facts.get("period"))
    return along_time(grid.interpolation(times, bounded=bool(saved.facts.get("nodal"))), values[..., 1:])
