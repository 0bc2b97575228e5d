"""`sweep`, and `optimise` with several parameters."""

import json

import numpy as np
import pytest
from helpers import cli_here, execute, refusal
from hypothesis import given
from hypothesis import strategies as st

import fe_harvest as fh
from fe_harvest.api.sweeping import _combinations
from fe_harvest.case import bundled
from fe_harvest.cli.arguments import varied

LAKE_AREA = 183.376
QUADRATIC = """
model = "spatial"
parameters = { r = 1, c = 1 }
species.v = { growth = "r * v * (1 - v)", initial = 0.5 }
controls.u = { min = 0, removal.v = "u * v", profit = "u * v - c * u^2" }
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "a case.toml").write_text(QUADRATIC)
    return tmp_path / "a case.toml"


@pytest.mark.slow
def test_a_sweep_gives_the_closed_form_and_a_failed_run_is_a_row(case, tmp_path):
    run = fh.sweep("steady", case, {"r": [0.5, 1, 2], "c": [0.5, 1, "oops"]}, out=tmp_path / "run")
    table = fh.open_run(tmp_path / "run").tables["runs"]
    runs = run.summary["runs"]
    assert [each["at"] for each in runs] == [{"r": r, "c": c} for r in (0.5, 1, 2) for c in (0.5, 1, "oops")]
    for each in runs:
        r, c = each["at"].values()
        assert "oops" in each["error"] if c == "oops" else each["profit"] == pytest.approx(1 / (4 * (1 / r + c)))
    assert any(each.get("from_neighbour") for each in runs) or run.summary["failed"] == 3
    assert np.isnan(table["profit"]).sum() == 3
    assert "no parameter or key 'k'" in refusal(fh.sweep, "steady", case, {"k": [1]})
    assert "every run" in refusal(fh.sweep, "steady", case, {"c": ["oops"]})


def test_a_run_that_its_neighbour_misled_is_made_again(case, monkeypatch):
    from fe_harvest.families.spatial import verbs

    real = verbs._steady_near

    def misled(last, before, parameters):
        found = real(last, before, parameters)
        found.summary["profit"] *= 1 if parameters["c"] < 2.5 else 0.5
        return found

    monkeypatch.setattr(verbs, "_steady_near", misled)
    costs = np.arange(1.0, 5, 0.5)
    runs = fh.sweep("steady", case, {"c": costs}).summary["runs"]
    assert [each["profit"] for each in runs] == pytest.approx(1 / (4 * (1 + costs)))
    assert [number for number, each in enumerate(runs) if each.get("from_neighbour")] == [1]


@pytest.mark.slow
def test_the_jobs_of_an_array_share_the_runs_and_resume_collects_them(case, tmp_path):
    words = ("sweep", "steady", case, "--vary", "c=1:4:4", "--set", "title='$(touch x); it'", "--no-report", "--json")
    assert cli_here(*words, "--slurm", 2, "--out", tmp_path / "run", cwd=tmp_path).returncode == 0
    script = ["bash", tmp_path / "run/sweep.sbatch"]
    assert execute(script, {"SLURM_ARRAY_TASK_ID": "2"}).returncode == 0
    (done, _) = sorted(tmp_path.rglob("run-*.json"))
    done.write_text(done.read_text().replace('"at"', '"mark": 1, "at"'))
    summary = json.loads(execute([*script, "collect"]).stdout)
    assert [each.get("mark") for each in summary["runs"]] == [None, None, 1, None]
    assert summary["title"] == "$(touch x); it"
    assert not (tmp_path / "x").exists()


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3))
def test_each_combination_comes_once_and_beside_the_one_before(counts):
    places = np.array([list(at.values()) for at in _combinations({i: list(range(n)) for i, n in enumerate(counts)})])
    assert len(np.unique(places, axis=0)) == len(places) == np.prod(counts)
    assert np.all(abs(np.diff(places, axis=0)).sum(axis=1) == 1)


def test_the_values_of_a_key_are_a_range_or_a_list():
    assert varied("rho=0.02:0.1:5") == ("rho", [0.02, 0.04, 0.06, 0.08, 0.1])
    assert varied("p=5,6") == ("p", [5, 6])
    assert varied("cost=2*effort,3") == ("cost", ["2*effort", 3])


@pytest.mark.slow
def test_two_parameters_are_optimised_at_once(case):
    changes = {
        "parameters.a": 0.1,
        "parameters.b": 0.9,
        "profit": "-(a - 0.3)^2 - 2 * (b - a - 0.2)^2",
        "discount": 0.1,
    }
    best = fh.steady(fh.load(case, changes), optimise=[("a", 0, 1), ("b", 0, 1)]).summary["optimised"]
    assert best["parameters"] == pytest.approx({"a": 0.3, "b": 0.5}, abs=3e-3)
    assert "twice" in refusal(fh.steady, case, optimise=[("c", 1, 2), ("c", 1, 3)])


@pytest.mark.slow
def test_a_limit_on_parameters_alone_binds_the_search_of_a_plan(case):
    changes = {"parameters.a": 0.1, "profit": "-(a - 0.3)^2", "totals.size": "a", "limits.size.min": 0.6, "horizon": 1}
    assert fh.solve(fh.load(case, changes), optimise=("a", 0, 1)).summary["optimised"]["at"] == pytest.approx(0.6, 3e-3)


@pytest.mark.slow
def test_a_reserve_of_a_fifth_of_a_lake_is_placed_where_fishing_is_dearest_and_no_larger():
    stated = dict(
        model="spatial",
        parameters={"east": 0.0, "radius": 4.0},
        domain={
            "file": bundled.FOLDER / "lake.geojson",
            "size": 2,
            "degree": 1,
            "zones": {"reserve": "(x - east)^2 + y^2 < radius^2", "open": "1 - reserve"},
        },
        species={"v": {"diffusion": 0.3, "growth": "v * (1 - v)", "initial": 1}},
        controls={"e": {"on": "open", "min": 0, "removal": {"v": "e * v"}, "profit": "e * v - exp(x / 10) * e^2"}},
        totals={"closed": {"formula": 1, "on": "reserve"}},
        limits={"closed": {"min": LAKE_AREA / 5}},
    )
    case = fh.Case(**stated)
    best = fh.steady(case, optimise=[("east", -8, 12), ("radius", 2, 9)]).summary
    chosen = best["optimised"]["parameters"]
    assert fh.mesh(case.set(chosen)).summary["zones"]["reserve"] == pytest.approx(LAKE_AREA / 5, rel=5e-3)
    free = fh.Case(**{key: value for key, value in stated.items() if key != "limits"})
    # These reserves are a fifth of the lake too, or a little less. All that hold its eastern end earn much the same.
    assert best["profit"] > fh.steady(free.set({"east": 6.45, "radius": 3.72})).summary["profit"]
    assert best["profit"] == pytest.approx(
        fh.steady(free.set({"east": 12, "radius": 7.08})).summary["profit"], rel=4e-3
    )
