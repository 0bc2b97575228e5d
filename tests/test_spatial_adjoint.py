"""The adjoint of a spatial simulation, against differences in the controls and in the parameters."""

from contextlib import closing

import numpy as np
import pytest
from helpers import problem_of

import fe_harvest as fh
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.simulation.adaptive import AdaptiveSimulation, StepControl

CASE = fh.Case(
    model="spatial",
    discount=0.1,
    horizon=2,
    terminal="0.3 * v^2",
    profit="-0.2 * H^2",
    parameters={"r": 0.8},
    domain={"interval": [0, 2], "size": 0.5},
    totals={"H": "e * v"},
    species={
        "v": {"diffusion": 0.3, "flow": [0.2], "growth": "r * v * (1 - v) - 0.2 * v * w", "initial": "0.5 + 0.1 * x"},
        "w": {"diffusion": 0.1, "taxis": {"v": 0.2}, "growth": "0.3 * v * w - 0.1 * w", "initial": 0.4},
    },
    controls={
        "e": {"min": 0, "removal": {"v": "e * v"}, "profit": "e * v - 0.3 * e^2"},
        "k": {"on": "left", "min": 0, "removal": {"w": "k * w"}, "profit": "k * w - k^2"},
    },
)
LEVELS = {"e": 0.4, "k": 0.2}


def policy_on(problem, levels):
    rules = [Given(terms, dict(levels)) for terms in problem.parts.values()]
    return lambda _: rules


def simulation_of(case, solvers):
    problem = problem_of(case).given()
    return AdaptiveSimulation(problem, problem.initial, solvers, StepControl(tolerance=1e-6))


def value_of(case, levels):
    with closing(SolverPolicy()) as solvers:
        simulation = simulation_of(case, solvers)
        return simulation.forward(policy_on(simulation.problem, levels))


def test_the_adjoint_gives_the_derivatives_in_controls_and_parameters():
    with closing(SolverPolicy()) as solvers:
        simulation = simulation_of(CASE, solvers)
        simulation.adjoint_accuracy = 1e-8
        policy = policy_on(simulation.problem, LEVELS)
        simulation.forward(policy)
        gradient = simulation.backward(policy)
        moved = [simulation_of(CASE.set(r=0.8 + change), solvers) for change in (-1e-4, 1e-4)]
        lagrangians = [each.lagrangian(policy_on(each.problem, LEVELS), simulation.kept) for each in moved]
    for name, level in LEVELS.items():
        low, high = (value_of(CASE, LEVELS | {name: level + change}) for change in (-1e-3, 1e-3))
        assert sum(map(np.sum, gradient[name])) == pytest.approx((high - low) / 2e-3, rel=1e-4)
    low, high = (value_of(CASE.set(r=0.8 + change), LEVELS) for change in (-1e-3, 1e-3))
    assert np.diff(lagrangians)[0] / 2e-4 == pytest.approx((high - low) / 2e-3, rel=1e-4)
