"""The initial stock at which paths to two different targets are worth the same."""

from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.tasks import TaskPool
from fe_harvest.spatial.path import Path, PathSolver
from fe_harvest.spatial.plan import TIME_TOLERANCES
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.search import SteadySearch
from fe_harvest.spatial.solution import moved
from fe_harvest.spatial.targets import Targets, rank_paths


def indifference(
    problems: list[DiscreteProblem], parameter: str, low: float, high: float
) -> tuple[float, list[Path], list[dict[str, float]]]:
    """The parameter of the tie, the two paths from there, and the values met on the way."""
    coarse = problems[0]

    def start_on(problem: DiscreteProblem) -> Callable[[float], Array]:
        return lambda p: problem.varied(problem.model.at(parameter, p)).initial

    start, search, paths = start_on(coarse), SteadySearch(coarse), []
    for end in (low, high):
        search.look_around(start(end))
    for end in (low, high):
        ranked, _ = rank_paths(Targets(search.completed_near(start(end))), start(end), TIME_TOLERANCES[0], TaskPool())
        if not ranked:
            raise SolverError(f"no optimal path was found from the stock at {end:g}: choose another end")
        paths.append(ranked[0][0])
    if paths[0].target is paths[1].target:
        raise SolverError(
            f"the best paths from {low:g} and from {high:g} lead to the same steady state, so no "
            "tie is bracketed: widen the range"
        )
    rows: list[dict[str, float]] = []
    with ExitStack() as stack:
        solvers = [stack.enter_context(closing(PathSolver(path.target))) for path in paths]
        tie, slope = _tie(solvers, paths, start, low, high, rows)
        paths = [solver.resolve(path, TIME_TOLERANCES[0] / 5)[0] for solver, path in zip(solvers, paths, strict=True)]
    for problem in problems:
        for _ in range(2):
            for i, path in enumerate(paths):
                source = path.target.problem
                target = path.target if source is problem else path.target.on(problem)
                guess = path.fields if source is problem else moved(source, path.fields, problem)
                with closing(PathSolver(target)) as solver:
                    paths[i] = solver.solve(start_on(problem)(tie), path.grid, guess, max_steps=25)
            at, tie = tie, tie - (paths[0].value - paths[1].value) / slope
    return at, paths, sorted(rows, key=lambda row: row["parameter"])


def _tie(
    solvers: list[PathSolver],
    paths: list[Path],
    start: Callable[[float], Array],
    low: float,
    high: float,
    rows: list[dict[str, float]],
) -> tuple[float, float]:
    """Bisect until both paths exist, then take secant steps. Updates `paths` as it goes."""
    width, both = abs(high - low), []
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
