"""The steps of the interior-point method on a spatial model: which way they lead, and where they stop."""

from contextlib import closing

import numpy as np
import pytest
from helpers import problem_of

import fe_harvest as fh
from fe_harvest.families.spatial.discrete.pointwise import weaken_saddles
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import MODEST, first_guess
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.optimisation.barrier_problem import KeptControls
from fe_harvest.families.spatial.optimisation.barrier_solve import COLD
from fe_harvest.families.spatial.solutions.time_grids import path_closure


@pytest.mark.parametrize("levels", [[1], [1, 2]])
def test_saddles_become_maxima_and_maxima_stay_as_they_are(levels):
    random = np.random.default_rng(3)
    controls = [0, *levels]
    entries = {(i, i): -np.exp(random.normal(size=(200, 1))) for i in controls}
    for level in levels:
        entries[0, level] = entries[level, 0] = random.normal(size=(200, 1))

    def hessians():
        return np.array([[entries.get((i, j), np.zeros((200, 1)))[:, 0] for j in controls] for i in controls]).T

    before = hessians()
    is_maximum = np.linalg.eigvalsh(before)[:, -1] < 0
    weaken_saddles(entries, controls, levels)
    assert 50 < is_maximum.sum() < 150
    assert np.array_equal(hessians()[is_maximum], before[is_maximum])
    assert np.linalg.eigvalsh(hessians()).max() < 0


def test_steps_that_overshoot_leave_a_control_within_both_its_bounds():
    case = fh.Case(
        model="spatial",
        discount=0.05,
        species={"v": {"growth": "v * (1 - v)", "initial": 0.8}},
        controls={"e": {"min": 0, "max": 1, "removal": {"v": "e * v"}, "profit": "e * v - 0.1 * e"}},
    )
    plain = problem_of(case)
    problem = DiscreteProblem(plain.model, plain.space, "kept")
    with closing(SolverPolicy()) as policy:
        kept = KeptControls(first_guess(problem, path_closure(problem), problem.initial, MODEST), COLD, policy)
        point = kept.start()
        direction = kept.direction(point, regularisation=0.0, ascends=False)
    column = problem.formulation.column["e"]
    farthest = abs(direction.unknowns[:, column]).max()
    for reach in (5, -7, 3):
        point = kept.moved(point, direction, reach / farthest)
        effort = point.unknowns[:, column]
        assert effort.min() > 0 and effort.max() < 1
        assert point.slacks[:, 0] / point.slacks.sum(axis=1) == pytest.approx(effort, abs=1e-9)
