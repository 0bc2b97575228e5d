"""The barrier's part in the optimality system: which inequalities it loosens, and its terms at a solution."""

from collections.abc import Sequence

import numpy as np

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.linear.inversion import InvertibleJacobian
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.numerics.parallel import Array

#: The share of the barrier that a mixture's level has, and the weight of a penalty that holds a control.
_LEVEL_WEIGHT = 0.03
_HOLDING = 1e6


def relaxation(problem: DiscreteProblem) -> Array:
    """Return for each inequality 1 if the barrier loosens it and else 0, shaped (inequality, 1).

    No policy keeps a stock clear of its floor where it dies out by itself, nor the catch from an empty sea above zero,
    nor a catch below a quota of nothing, and a plain barrier would drive such a multiplier to infinity. These
    inequalities are g + ε z ≥ 0 with ε = barrier: a quadratic penalty on breaking them (Moreau–Yosida), which hardens
    as the barrier falls. A stock that recovers keeps strict bounds, since the least stocking would be worth much.
    """
    regular = () if problem.magnitudes.is_recovered else problem.magnitudes.regular_at_floor
    if not problem.formulation.is_optimisation:
        # Nobody steers towards a floor with care, so a time step may not keep clear of it.
        regular += problem.magnitudes.sustained
    inequalities = problem.formulation.inequalities
    loosened = [each.is_whole or (each.side == "min" and each.subject in regular) for each in inequalities]
    return np.array(loosened, dtype=float)[:, None]


def barrier_weights(problem: DiscreteProblem) -> Array:
    """Return the share of the barrier that each inequality has, shaped (inequality, 1).

    A mixture's level that is out of use has a stake only as large as the barrier. A full barrier of its own would hold
    it in the middle of its range, where it may never pay to use it.
    """
    levels = problem.model.restatement.levels if problem.model.restatement else ()
    weights = [_LEVEL_WEIGHT if each.subject in levels else 1.0 for each in problem.formulation.inequalities]
    return np.array(weights)[:, None]


def level_columns(problem: DiscreteProblem) -> list[int]:
    """Return the columns of the controls that are a level of a mixture."""
    levels = problem.model.restatement.levels if problem.model.restatement else ()
    return [problem.formulation.column[each.name] for each in problem.model.controls if each.name in levels]


def barrier_jacobian(solution: Solution, scales: Array | None = None, held: Sequence[int] = ()) -> InvertibleJacobian:
    """Return the Jacobian at a solution, where each slack is the barrier over its multiplier.

    A heavy penalty keeps the controls in the columns that are `held` from moving.
    """
    problem = solution.problem
    x = solution.unknowns
    densities = solution.barrier * problem.magnitudes.profit / problem.extents
    columns = problem.formulation.columns("multiplier")
    diagonal = {
        c: -densities[c] * (weight / x[:, c] ** 2 + loosened / problem.typical[c] ** 2)
        for c, weight, loosened in zip(columns, barrier_weights(problem), relaxation(problem), strict=True)
    }
    system = solution.system(scales=scales)
    for c in held:
        curvature = problem.magnitudes.profit / problem.extents[c] / system.scales[c] ** 2
        diagonal[c] = np.full_like(x[:, c], _HOLDING * curvature)
    return InvertibleJacobian(system, x, diagonal)


def barrier_residual(solution: Solution) -> float:
    """Return the norm of the residual at a solution, where each slack is the barrier over its multiplier."""
    problem = solution.problem
    system = solution.system()
    rows = system.rows(solution.unknowns)
    columns = problem.formulation.columns("multiplier")
    for c, weight, loosened in zip(columns, barrier_weights(problem), relaxation(problem), strict=True):
        share = problem.weights[:, c, None] / problem.extents[c] * solution.barrier * problem.magnitudes.profit
        rows[:, c] += share * (
            weight / solution.unknowns[:, c] - loosened * solution.unknowns[:, c] / problem.typical[c] ** 2
        )
        # Where an inequality does not bind, what counts is multiplier × slack − barrier.
        rows[:, c] *= np.minimum(solution.unknowns[:, c] / problem.typical[c], 1.0)
    return system.norm(rows)
