"""Each method that only saves time or memory gives what the plain one gives."""

import numpy as np
import pytest

import fe_harvest as fh
from fe_harvest.analyses.fitting.likelihood import JointLikelihood
from fe_harvest.errors import SolverError
from fe_harvest.families.age.functionals import trajectory
from fe_harvest.families.spatial.batches.well_mixed import WellMixedDynamics
from fe_harvest.geometry.spaces import points
from fe_harvest.problem import closure as closures
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.solvers.linear.riccati_lines import RiccatiLines, TimeChain


@pytest.mark.parametrize(
    "closure",
    [
        closures.endless(TimeGrid(np.linspace(0, 3, 13), 0.04), 1.0),
        closures.periodic(TimeGrid(np.linspace(0, 1, 7), 0.04)),
        closures.periodic(TimeGrid(np.linspace(0, 1, 2), 0.04)),
        closures.endless(TimeGrid(np.linspace(0, 4, 9), 0.04, 1)),
        closures.endless(TimeGrid(np.linspace(0, 4, 9), 0.04)),
        closures.periodic(TimeGrid(np.linspace(0, 1, 3), 0.04)),
        closures.steady(0.1),
    ],
    ids=["seasons", "cycle", "one step", "Euler", "tail", "two steps", "steady"],
)
@pytest.mark.parametrize(("stocks", "costates"), [(1, 1), (2, 2), (2, 4), (1, 0)])
def test_time_lines_are_inverted_with_what_ties_their_ends(closure, stocks, costates):
    random = np.random.default_rng(0)
    times = len(closure.times)
    fields = range(stocks + costates)
    mass = 1 + random.random(3)
    entries = {(i, j): random.random((3, times)) + 3 * (i == j) for i in fields for j in fields}
    operators = [closure.forward] * stocks + [closure.adjoint] * costates
    b = random.random((3, len(fields), times))
    x = RiccatiLines(mass, TimeChain(operators, stocks, closure.steps[0].stop), entries).solve(b.copy())
    for f, operator in enumerate(operators):
        rows = mass[:, None] * (x[:, f] @ operator.T) + sum(entries[f, j] * x[:, j] for j in fields)
        assert rows == pytest.approx(b[:, f], abs=1e-11)


def test_a_path_in_blocks_of_points_is_the_same(monkeypatch):
    case = fh.Case(
        model="spatial",
        discount=0.1,
        domain={"interval": [0, 2], "size": 0.1},
        species={"v": {"diffusion": 0.1, "growth": "v * (1 + x / 4 - v)", "initial": 0.8}},
        controls={"u": {"min": 0, "removal": {"v": "u * v"}, "profit": "u * v - 0.3 * (1 + x) * u^2"}},
    )
    whole = fh.solve(case, quick=True).summary
    monkeypatch.setattr(points, "_CACHED", 0)
    monkeypatch.setattr(points, "_BLOCK_POINTS", 16)
    in_blocks = fh.solve(case, quick=True).summary
    assert in_blocks["value"] == pytest.approx(whole["value"], rel=1e-11)
    assert in_blocks["work"]["newton_steps"] == whole["work"]["newton_steps"]


def test_a_lifetime_that_cannot_be_solved_at_once_is_solved_from_its_parts(monkeypatch):
    case = fh.load("prey-predator", {"horizon": 2, "age.cells": 12, "domain.size": 0.25})
    efforts = dict.fromkeys(case._checked.controls, "0.2 + 0.1 * t")
    expected = fh.simulate(case, efforts).value
    solve_window = trajectory.solve_window
    refused = []

    def only_from_its_solution(scheme, window, incoming, controls, guess):
        found = solve_window(scheme, window, incoming, controls, guess)
        is_solved = all(np.allclose(a, b, atol=1e-8) for a, b in zip(guess, found[0], strict=True))
        if len(window.times) > scheme.cells // 3 and not is_solved:
            refused.append(window)
            raise SolverError("the guess is too far off")
        return found

    monkeypatch.setattr(trajectory, "solve_window", only_from_its_solution)
    assert fh.simulate(case, efforts).value == pytest.approx(expected, rel=1e-9)
    assert refused


class Caught(Exception):
    pass


@pytest.mark.parametrize("effort", [{"total": "catch", "equals": "0.05 + 0.01 * r"}, "0.1 * r * (1 + sin(2 * pi * t))"])
def test_a_well_mixed_past_at_once_has_the_likelihood_and_gradient_of_one_period_after_another(
    effort, tmp_path, monkeypatch
):
    (tmp_path / "index.csv").write_text("year,index\n" + "".join(f"{t},{0.5 + 0.1 * np.sin(t)}\n" for t in range(6)))
    case = fh.Case(
        model="spatial",
        discount=0.05,
        period=1,
        parameters={"r": 1.0, "eats": 0.4},
        species={
            "prey": {"growth": "r * prey * (1 + (t > 0.3) / 2 - prey^1.5) - eats * prey * cod", "initial": "0.6 * r"},
            "cod": {"growth": "cod * (eats * prey - 0.3 * cod)", "initial": 0.5},
        },
        controls={"F": {"min": 0, "max": 3, "removal": {"prey": "F * prey"}, "profit": "F * prey - F^2"}},
        totals={"catch": "F * prey", "biomass": "prey + cod / 5"},
        history={"until": 6, "controls": {"F": effort}},
        observations={"index": {"file": str(tmp_path / "index.csv"), "predicted": "biomass", "sd": 0.1}},
        estimate={"r": [0.5, 2], "eats": [0.1, 1]},
    )

    def catch(likelihood, starts, cutoffs):
        raise Caught(likelihood, starts[:, :1])

    with monkeypatch.context() as patch, pytest.raises(Caught) as caught:
        patch.setattr(JointLikelihood, "__call__", catch)
        fh.fit(case)
    likelihood, start = caught.value.args
    random = np.random.default_rng(0)
    direction = random.normal(size=start.shape)
    line = start + 0.01 * random.normal(size=start.shape) + direction * [0, 1e-6, -1e-6]
    values, gradients = likelihood(line, np.full(3, np.inf))
    assert likelihood.past.periods._whole is not None
    assert gradients[:, 0] @ direction[:, 0] == pytest.approx((values[1] - values[2]) / 2e-6, rel=1e-5)
    monkeypatch.setattr(WellMixedDynamics, "_advanced", lambda *_: None)
    plain_values, plain_gradients = likelihood(line, np.full(3, np.inf))
    assert values == pytest.approx(plain_values, rel=1e-8)
    assert gradients == pytest.approx(plain_gradients, rel=1e-7)
