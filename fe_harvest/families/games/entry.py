"""What a case must be like for free entry to have a meaning, and what its floors do to a path."""

import numpy as np

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions.barrier import relaxation
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.model import stakes
from fe_harvest.numerics.parallel import anywhere
from fe_harvest.problem import closure as closures

#: Bounds and profits are looked at so many times in a period or a horizon.
_SAMPLED_TIMES = 24
#: A floor is broken by more than this share of the stock's size. Time steps may undershoot it by less.
_BROKEN = 1e-3
#: Halfway between an inequality that is slack and one that binds.
_BINDS = 0.5


def require_free_entry(problem: DiscreteProblem) -> None:
    model = problem.model
    times = closures.instants(np.linspace(0, model.period or model.horizon or 0.0, _SAMPLED_TIMES), model.period)
    unknowns = problem.starting_from(problem.initial)
    efforts = problem.formulation.columns("control")
    unknowns[:, efforts] = problem.typical[efforts]
    for rule, values in problem.evaluated(problem.rules(), unknowns[..., None], times):
        stakes.require_free_entry(model, problem.comm, values, rule.terms.part)


def broken_floors(path: Solution) -> list[str]:
    """Return the stocks that fall below their `min` although entry stops.

    A loosened floor gives way by barrier · price.
    """
    problem = path.problem
    columns = problem.formulation.columns("multiplier")
    yielded = path.barrier * relaxation(problem) * path.unknowns[:, columns] / problem.typical[columns, None]
    floors = [species.name for species in problem.model.species if species.floor is not None]
    return [
        each.subject
        for i, each in enumerate(problem.formulation.inequalities)
        if each.subject in floors and anywhere(problem.comm, yielded[:, i] > _BROKEN)
    ]


def barrier_rent(path: Solution) -> float:
    """Return the most of the value that is owed to the price which the barrier gives to floors that do not bind."""
    problem = path.problem
    rent = 0.0
    for i, each in enumerate(problem.formulation.inequalities):
        if each.key.startswith("species."):
            idle = path.unknowns[:, problem.formulation.column[each.multiplier]] * (path.binding[:, i] < _BINDS)
            highest = problem.comm.allreduce(idle.max(axis=0, initial=0.0), op=np.maximum)
            rent += float(path.closure.weights @ (highest * abs(path.accounts[f"catch_{each.subject}"])))
    return rent
