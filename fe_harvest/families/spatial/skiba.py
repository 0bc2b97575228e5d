"""The initial stock at which paths to two different targets are worth the same."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import NamedTuple

import numpy as np

from fe_harvest.analyses.diagram import Second
from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.meshes import Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.approach import Approach
from fe_harvest.families.spatial.guesses.targets import TargetPaths
from fe_harvest.families.spatial.optimisation.local_solve import solved
from fe_harvest.families.spatial.optimisation.steps import CollocationSteps
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.families.spatial.steady.search import SAME_STATE, SteadySearch
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.refinement import with_steps_resolved

#: The secant steps on each mesh.
_CORRECTIONS = 2
#: The share of the value by which the time steps may err. The tie is where two values cross at a small angle.
_TIME_TOLERANCE = 4e-8
#: A curve of ties has so many steps. Each is solved by secants, from one of this share of the range to one of that.
_CURVE_STEPS = 8
_MOST_SECANTS = 8
_FIRST_SECANT = 1e-3
_PLACED = 1e-4


class Indifference(NamedTuple):
    #: The parameter of the tie, and the two paths from there.
    at: float
    paths: list[Solution]
    #: The values met on the way.
    rows: list[dict[str, float]]


def indifference(
    problems: list[DiscreteProblem], meshes: Meshes, parameter: str, low: float, high: float
) -> Indifference:
    """Find the point on the first of the `problems`, and correct it on each by secant steps."""

    def start_on(problem: DiscreteProblem, value: float) -> Array:
        return problem.varied(problem.model.at(parameter, value)).initial

    coarse = problems[0]
    for problem in problems:
        meshes.tasks_on(problem.space).known(problem)
    search = partial(_on_first_mesh, coarse, partial(start_on, coarse), low, high)
    (tie, paths, rows), slope = meshes.tasks_on(coarse.space).once(search)
    for problem in problems:
        for _ in range(_CORRECTIONS):
            start = start_on(problem, tie)
            paths = list(meshes.tasks_on(problem.space).map([partial(_from, start, problem, p) for p in paths]))
            at = tie
            tie = tie - (paths[0].value - paths[1].value) / slope
    return Indifference(at, paths, sorted(rows, key=lambda row: row["parameter"]))


def tie_curve(
    paths: list[Solution], meshes: Meshes, parameter: str, at: float, width: float, second: Second
) -> list[dict[str, float]]:
    """Follow a tie as a second parameter of the initial stock moves, by secant steps on both paths.

    `width` is the size of the first parameter's range.
    """
    problem = paths[0].problem
    tasks = meshes.tasks_on(problem.space)

    def tied(tie: float, level: float, paths: list[Solution]) -> tuple[float, list[Solution]]:
        tried: list[tuple[float, float]] = []
        for _ in range(_MOST_SECANTS):
            start = problem.varied(problem.model.at(parameter, tie).at(second.name, level)).initial
            paths = list(tasks.map([partial(_from, start, problem, path) for path in paths]))
            if problem.distance(paths[0].unknowns[..., -1], paths[1].unknowns[..., -1]) < SAME_STATE:
                raise SolverError("both paths lead to the same state")
            tried.append((tie, paths[0].value - paths[1].value))
            if len(tried) == 1:
                tie += _FIRST_SECANT * width
                continue
            (before, gap_before), (last, gap) = tried[-2:]
            tie = last - gap * (last - before) / (gap - gap_before)
            if abs(tie - last) < _PLACED * width:
                return tie, paths
        raise SolverError("the secant steps did not settle")

    rows = [{"parameter": at, "second": second.start, "value": paths[0].value}]
    step = longest = (second.end - second.start) / _CURVE_STEPS
    slope = 0.0
    while (reached := rows[-1]["second"]) != second.end:
        level = second.end if abs(second.end - reached) < 1.01 * abs(step) else reached + step
        try:
            tie, paths = tied(rows[-1]["parameter"] + slope * (level - reached), level, paths)
        except SolverError as error:
            step /= 2
            if abs(step) < abs(longest) / _CURVE_STEPS:
                journal.note(f"The curve of ties ends at {reached:.6g}, where a path was lost: {error}.")
                break
            continue
        slope = (tie - rows[-1]["parameter"]) / (level - reached)
        rows.append({"parameter": tie, "second": level, "value": paths[0].value})
        journal.say(f"at {level:.6g} the tie lies at {tie:.6g}")
    return rows


def _from(start: Array, problem: DiscreteProblem, path: Solution) -> Solution:
    """Return the path from another stock, on the same mesh or a finer one."""
    return solved(path.on(problem, start))


def _on_first_mesh(
    coarse: DiscreteProblem, start: Callable[[float], Array], low: float, high: float
) -> tuple[Indifference, float]:
    """Return the point with the slope of the difference between the two values."""
    search = SteadySearch(coarse)
    targets = []
    paths = []
    for end in (low, high):
        search.look_around(start(end))
    for end in (low, high):
        ranked = TargetPaths.of(
            search.completed_near(start(end)), start(end), is_persistent=True, is_checked=True
        ).paths
        if not ranked:
            raise SolverError(f"no optimal path was found from the stock at {end:g}: choose another end")
        targets.append(next(iter(ranked)))
        paths.append(ranked[targets[-1]])
    if targets[0] is targets[1]:
        raise SolverError(
            f"the best paths from {low:g} and from {high:g} lead to the same steady state, so no "
            "tie is bracketed: widen the range"
        )
    rows: list[dict[str, float]] = []
    with ExitStack() as stack:
        solvers = [stack.enter_context(closing(Approach(target))) for target in targets]
        tie, slope = _tie(solvers, paths, start, low, high, rows)
    paths = [with_steps_resolved(CollocationSteps(_TIME_TOLERANCE), solved(path))[0] for path in paths]
    return Indifference(tie, paths, rows), slope


def _tie(
    solvers: list[Approach],
    paths: list[Solution],
    start: Callable[[float], Array],
    low: float,
    high: float,
    rows: list[dict[str, float]],
) -> tuple[float, float]:
    """Bisect until both paths exist, then take secant steps. Updates `paths` as it goes."""
    width = abs(high - low)
    both = []
    p = (low + high) / 2
    for _ in range(40):
        values = [-np.inf, -np.inf]
        for i, solver in enumerate(solvers):
            try:
                paths[i] = solver.find(start(p), near=paths[i], shortest=0.05)
                values[i] = paths[i].value
            except SolverError:
                continue
        journal.say(f"at {p:.6g} the two paths are worth {values[0]:.7g} and {values[1]:.7g}")
        if max(values) == -np.inf:
            break
        rows.append(
            {"parameter": p, **{f"value_{i + 1}": v if np.isfinite(v) else np.nan for i, v in enumerate(values)}}
        )
        low, high = (p, high) if values[0] > values[1] else (low, p)
        if np.isfinite(values).all():
            both.append((p, values[0] - values[1]))
        proposal = np.nan
        if len(both) > 1:
            (p0, d0), (p1, d1) = both[-2:]
            slope = (d1 - d0) / (p1 - p0)
            proposal = p1 - d1 / slope
            if abs(proposal - p) < 1e-4 * width:
                return p, slope
        if abs(high - low) < 1e-5 * width:
            break
        p = proposal if min(low, high) < proposal < max(low, high) else (low + high) / 2
    raise SolverError(
        f"the best target changes near {p:.6g}, but no stock there has paths to both: the border may "
        "be a threshold without a tie, or a third target may lie between"
    )
