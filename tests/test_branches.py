import numpy as np
import pytest
from helpers import ROOT, needs_shared, problem_of, refusal, summary_of

import fe_harvest as fh
from fe_harvest.families.spatial.steady.states import solve_steady


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["c1", "c2"])
def test_the_pair_continues_in_each_cost(cost):
    run = fh.branch(fh.load("coast-pair", {"domain.size": 0.5}), cost, 20)
    assert run.summary["end"]["at"] == 20
    assert np.all(np.diff(run.tables["branch-0"]["parameter"]) > 0)
    assert run.summary["end"]["profit"] == pytest.approx(
        fh.steady(fh.load("coast-pair", {cost: 20, "domain.size": 0.5})).summary["profit"], rel=1e-7
    )


@pytest.mark.slow
@needs_shared
def test_lake_constance_continues_on_two_ranks(tmp_path):
    words = (
        "branch",
        ROOT / "tests/cases/constance.toml",
        "--set",
        "c=2",
        "--set",
        "domain.size=6",
        "--parameter",
        "c",
        "--to",
        0.1,
    )
    end = summary_of(*words, "--no-report", out=tmp_path, ranks=2)["end"]
    assert (end["at"], end["defect"]) == (0.1, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("key", "to"), [("discount", 0.06), ("species.v.diffusion", 2), ("domain.box.1.0", 12)])
def test_any_number_can_be_followed_in_3d(key, to):
    case = fh.load("coast", {"domain.box": [[0, 0, 0], [10, 1, 1]], "domain.size": 1})
    assert fh.branch(case, key, to).summary["end"]["value"] == pytest.approx(
        fh.steady(case.set({key: to})).value, rel=2e-4
    )


@pytest.mark.slow
def test_the_flat_skiba_point_of_the_shallow_lake():
    case = fh.load("shallow-lake", {"species.P.initial": 0.7, "domain.size": 2}, b=0.65)
    summary = fh.skiba(case, "species.P.initial", 1.0).summary
    assert summary["at"] == pytest.approx(0.82, abs=0.01)
    assert summary["values"][0] == pytest.approx(summary["values"][1], abs=1e-4)
    assert [target["value"] for target in summary["targets"]] == pytest.approx([-72.953907, -79.277767])


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.5, 1])
def test_a_path_out_of_a_bad_steady_state(size):
    case = fh.load("coast", {"domain.size": size})
    search = fh.steady(case, search=True)
    bad = min(range(len(search.summary["states"])), key=lambda i: abs(search.summary["states"][i]["value"] - 3.73482))
    run = fh.solve(case, start=search, state=bad)
    assert run.value > search.summary["states"][bad]["value"]
    assert run.summary["target"]["defect"] == 0


def test_rivals_are_listed_with_their_values():
    case = fh.load(
        "shallow-lake", {"species.P.initial": 0.8, "domain.interval": [-1, 1], "domain.size": 0.5}, b=0.65, L=1
    )
    summary = fh.solve(case).summary
    (rival,) = (each for each in summary["rivals"] if each["target_value"] == pytest.approx(-79.277767))
    assert summary["value"] - 0.5 < rival["value"] < summary["value"]


def test_a_parameter_without_effect_is_refused():
    assert "nothing in the case depends" in refusal(fh.branch, fh.load("coast", {"parameters.spare": 1}), "spare", 2)


def test_double_eigenvalues_count_twice_in_the_defect():
    """Cosine modes (0, 0), (1, 0), (0, 1) and (1, 1) of the middle flat state are unstable on this square."""
    changes = {"domain.rectangle": [[0, 0], [10, 10]], "domain.size": 10 / 6, "species.P.initial": 0.87}
    problem = problem_of(fh.load("shallow-lake", changes, b=0.65))
    middle = solve_steady(problem, np.tile([0.8734, -0.26], (len(problem.initial), 1)))
    assert (middle.fields[0, 0], middle.defect) == (pytest.approx(0.8734, abs=1e-4), 4)


@pytest.mark.slow
def test_a_tie_that_only_the_sum_of_two_parameters_decides_is_a_straight_line():
    case = fh.load(
        ROOT / "tests/cases/muddy.toml",
        {"parameters.first": 0.7, "parameters.more": 0, "species.P.initial": "first + more"},
    )
    run = fh.skiba(case.set(b=0.65), "first", 1.0, second="more", second_to=0.1)
    ties = run.tables["ties"]
    assert ties["second"][-1] == 0.1
    assert ties["parameter"] + ties["second"] == pytest.approx(run.summary["at"], abs=1e-4)
