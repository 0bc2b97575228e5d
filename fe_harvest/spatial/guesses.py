"""Plain first guesses for the interior-point method."""

from contextlib import suppress

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.model import inside
from fe_harvest.numerics import closure as closures
from fe_harvest.numerics.closure import Closure
from fe_harvest.numerics.kernel import evaluate
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.spatial.control_rules import Given
from fe_harvest.spatial.part import clock
from fe_harvest.spatial.problem import DiscreteProblem
from fe_harvest.spatial.solution import Solution
from fe_harvest.spatial.steady import relax


def plain_guess(problem: DiscreteProblem, closure: Closure, start: Array | None, share: float) -> Solution:
    """The user's guess of each control, or `share` of its typical size, with a stock that stands still.

    That is the initial stock for a path, and for the long run the one that settles under this effort.
    """
    stock = problem.initial if start is None else start
    if start is None:
        with suppress(SolverError):
            now = closures.steady(0.0, closure.times[-1] / 2)
            stock = relax(problem, stock, _efforts(problem, problem.starting_from(stock)[..., None], now, share), now)
    unknowns = np.repeat(problem.starting_from(stock)[..., None], len(closure.times), axis=2)
    return Solution(problem, closure, with_efforts(problem, unknowns, closure, share), start)


def with_efforts(problem: DiscreteProblem, unknowns: Array, closure: Closure, share: float) -> Array:
    """With guessed controls, and the totals that follow."""
    for terms, efforts in zip(problem.parts.values(), _efforts(problem, unknowns, closure, share), strict=True):
        for control, effort in zip(terms.hamiltonian.controls, efforts, strict=True):
            column = problem.formulation.column[control.name]
            unknowns[terms.points.nodes, column] = effort
    return with_totals(problem, unknowns, closure)


def with_totals(problem: DiscreteProblem, unknowns: Array, closure: Closure) -> Array:
    if totals := problem.formulation.columns("total"):
        rows = Solution(problem, closure, unknowns).system().rows(unknowns)
        unknowns[:, totals] -= total(problem.comm, rows[:, totals].sum(axis=0))
    return unknowns


def _efforts(problem: DiscreteProblem, unknowns: Array, closure: Closure, share: float) -> list[list[Array]]:
    local, found = problem.space.halo.fill(unknowns), []
    for terms in problem.parts.values():
        values = Given(terms).values(terms.points.gather(local), clock(closure))
        efforts = []
        for control, (lower, upper) in zip(terms.hamiltonian.controls, terms.bounds(values), strict=True):
            size = problem.magnitudes.sizes[control.name]
            effort = inside(lower, np.minimum(upper, np.maximum(lower, 0) + size), share, size)
            effort = effort if control.guess is None else evaluate(control.guess, values)
            efforts.append(np.clip(effort, lower, upper) + np.zeros((len(terms.points.x), 1)))
        found.append(efforts)
    return found
