import sys

import numpy as np
import pytest
from helpers import ROOT, SHARED, execute, needs_shared, refusal, stock_of

import fe_harvest as fh
from fe_harvest.case.cohorts import FisheryBuilder
from fe_harvest.families.cohort.equilibrium import equilibrium, per_recruit
from fe_harvest.families.cohort.results import Variable
from fe_harvest.families.cohort.stationary import marginal_value
from fe_harvest.families.cohort.years import Start, Years

RICH = {
    "plus_group": True,
    "recruitment": "2e5 * ssb / (5e4 + ssb)",
    "cost": "2e4 * effort^2",
    "at_age.discard_selectivity": "0.1 * (a < 4)",
    "at_age.fishing_before_spawning": 0.3,
    "at_age.mortality_before_spawning": 0.2,
}


@pytest.mark.parametrize("cost", ["2e4 * effort^2", "2e5 * yield / biomass + 0.3 * revenue + 2e9 * effort / ssb"])
@pytest.mark.parametrize("first_age", [0, 1, 3])
def test_gradients_and_the_lerner_rule_match_differences(first_age, cost):
    fishery = FisheryBuilder(fh.load("hake", RICH | {"cost": cost, "at_age.age": f"a - 1 + {first_age}"})).fishery
    counts = 0.95 ** np.arange(500)
    efforts, direction = np.random.default_rng(1).uniform(0, 2, (2, 500, 1, 1))
    extra = 2 * fishery.layout.row(Variable("ssb")) - fishery.layout.row(Variable("yield"))

    def total(e):
        years = Years(fishery, e)
        return counts @ (years.profit + years.results @ extra)[:, 0]

    years = Years(fishery, efforts)
    slope = (years.gradient(years.profit_weights(counts) + counts[:, None, None] * extra) * direction).sum()
    difference = (total(efforts + 1e-6 * direction) - total(efforts - 1e-6 * direction)) / 2e-6
    assert slope == pytest.approx(difference, rel=1e-6)
    resting = Start.of(fishery, equilibrium(fishery, np.array([0.7])).numbers)
    steady = Years(fishery, np.full((500, 1, 1), 0.7), resting)
    margin = steady.gradient(steady.profit_weights(counts))[1, 0, 0] / 0.95
    assert margin == pytest.approx(marginal_value(fishery, 0.7), rel=1e-6)


def test_pulses_overtake_in_the_two_age_case():
    columns = {"mortality": [0.2, 0.2], "weight": [0, 1], "selectivity": ["p", 1]}
    case = fh.Case(model="cohort", discount_factor=0.95, parameters={"p": 0.1}, at_age=columns)
    assert fh.periodic(case, parameter="p", to=0.6).summary["overtakes_at"] == pytest.approx(0.26275, abs=1e-5)


def test_hake_against_the_recomputed_tables():
    summary = fh.periodic("hake").summary
    assert np.array(summary["pulse_values"])[[0, 1, 10]] == pytest.approx([2.808, 4.376, 26.948], abs=1e-3)
    assert summary["lifespan"]["imperfect"] == 11
    assert summary["constant"]["profit"] == pytest.approx(302.5e3, rel=1e-3)
    assert (
        summary["cycle"]["value"]
        >= max(fh.simulate("hake", {"effort": np.roll([5, 5, 0, 0, 0, 0, 0, 0], k)}).value for k in range(8)) - 1
    )
    assert fh.simulate("hake", {"effort": summary["cycle"]["efforts"]}).value == pytest.approx(
        summary["cycle"]["value"], rel=1e-9
    )
    assert fh.simulate("hake", {"effort": 0.904}).value == pytest.approx(5969e3, rel=1e-4)


@pytest.mark.slow
def test_plans_are_repeatable_and_earn_their_value():
    case = fh.load("hake", discount_factor=0.85)
    first, second = fh.solve(case), fh.solve(case)
    assert first.summary["efforts"] == second.summary["efforts"]
    assert fh.simulate(case, policy=first).value == pytest.approx(first.value, rel=1e-9)


@pytest.mark.slow
def test_limits_hold_and_cost_something():
    run = fh.solve(
        fh.load(
            "hake",
            {"limits.min_ssb": 1.4e5, "limits.max_catch_change": 0.15, "limits.last_catch": 5e4},
            discount_factor=0.9,
        )
    )
    path = run.tables["path"]
    catches = np.append(5e4, path["yield"])
    assert path["ssb"].min() >= 1.4e5 * (1 - 1e-6)
    assert abs(np.diff(catches) / catches[:-1]).max() <= 0.15 + 1e-5
    assert run.summary["limits"]["cost"] > 0
    assert "only reaches" in refusal(fh.solve, fh.load("hake", {"limits.min_ssb": 1e9}, discount_factor=0.5))


def test_a_point_that_does_not_exist_is_said_not_to():
    summary = fh.steady(fh.Case(model="cohort", at_age={"mortality": [0.5] * 4, "weight": 1, "selectivity": 1})).summary
    assert summary["reference_points"]["f_max"] is None
    assert any("f_max does not exist" in note for note in summary["notes"])


def test_f_max_is_the_peak_of_a_curve_that_later_climbs_again():
    weight, selectivity = (
        np.array([0.86, 1.1, 1.35, 1.6, 1.9, 2.15, 2.4, 2.6]),
        np.array([1, 3, 6, 10, 13, 15, 16, 16]) / 10,
    )
    efforts = np.linspace(0.01, 6, 60_000)
    deaths = efforts[:, None] * selectivity + 0.2
    numbers = np.exp(deaths - np.cumsum(deaths, axis=1))
    numbers[:, -1] /= 1 - np.exp(-deaths[:, -1])
    yields = (numbers * (1 - 0.2 / deaths) * (1 - np.exp(-deaths))) @ weight
    at_age = {"weight": list(weight), "selectivity": list(selectivity), "mortality": 0.2}
    summary = fh.steady(fh.Case(model="cohort", plus_group=True, at_age=at_age)).summary
    assert summary["reference_points"]["f_max"] == pytest.approx(efforts[np.argmax(np.diff(yields) < 0)], abs=2e-4)
    assert any("local peak" in note for note in summary["notes"])


def test_patience_leads_to_f_max():
    run = fh.branch(fh.load("hake", {"at_age.price": 1}), "discount_factor", 1.0)
    assert np.all(np.diff(run.tables["branch-0"]["effort"]) < 0)
    assert run.summary["end"]["effort"] == pytest.approx(run.summary["end"]["reference_points"]["f_max"], rel=1e-7)


def test_cohorts_agree_with_the_age_family():
    """Both describe a stock whose weight and selectivity are constant within each year of life."""
    selectivity = "(0.2 + 0.8 * (a > 2))"
    cohort = fh.Case(
        model="cohort", at_age={"mortality": [0.2] * 4, "weight": [1, 3, 6, 8], "selectivity": [0.2, 0.2, 1, 1]}
    )
    value = "0.2 + 0.4 * (a > 1) + 5.4 * (a > 2) + 2 * (a > 3)"
    controls = {
        "f": {
            "varies": ["time"],
            "min": 0,
            "max": 5,
            "removal": {"n": f"f * {selectivity} * n"},
            "profit": f"f * ({value}) * n",
        },
        "s": {"min": 1, "max": 1, "stocking": {"n": "s"}},
    }
    age = fh.steady(
        fh.Case(model="age", age={"max": 4}, species={"n": {"mortality": 0.2, "initial": 1}}, controls=controls)
    ).summary
    yearly = fh.steady(cohort).summary
    assert (age["profit"], age["controls"]["f"]["mean"]) == pytest.approx(
        (yearly["profit"], yearly["effort"]), rel=1e-4
    )


def test_cohorts_start_without_dolfinx(tmp_path):
    code = (
        f"import sys, fe_harvest; fe_harvest.steady('hake', out={str(tmp_path)!r}); "
        f"print(sorted({{'dolfinx', 'petsc4py'}} & set(sys.modules)))"
    )
    assert execute([sys.executable, "-c", code]).stdout.strip() == "[]"


@needs_shared
def test_plaice_as_published():
    case, folder = fh.load(ROOT / "tests/cases/plaice.toml"), SHARED / "stocks/plaice"
    points = fh.steady(case).tables["reference_points"]
    published = np.genfromtxt(folder / "published_refpts.csv", delimiter=",", names=True, dtype=None)
    for theirs, ours in {
        "msy": "f_msy",
        "f0.1": "f_0_1",
        "fmax": "f_max",
        "spr.30": "f_30",
        "mey": "f_mey",
        "crash": "f_crash",
    }.items():
        row, i = published[published["refpt"] == theirs][0], list(points["name"]).index(ours)
        assert points["effort"][i] == pytest.approx(row["harvest"], rel=1e-5)
        assert (points["ssb"][i], points["profit"][i]) == pytest.approx((row["ssb"], row["profit"]), rel=1e-5, abs=1)
    effort, spawning = np.loadtxt(folder / "published_spr_curve.csv", delimiter=",", skiprows=1).T
    assert per_recruit(FisheryBuilder(case).fishery, effort[:, None])[:, -2] == pytest.approx(spawning, rel=1e-5)


@needs_shared
@pytest.mark.parametrize("name", ["cod", "herring"])
def test_real_assessments_run_to_a_report(name, tmp_path):
    case = fh.Case(
        model="cohort", discount_factor=0.9, max_effort=1, assessment={"folder": SHARED / f"stocks/north_sea_{name}"}
    )
    assert 0.1 < fh.steady(case, out=tmp_path).summary["reference_points"]["f_40"] < 0.6
    assert "f_40" in (tmp_path / "report.html").read_text()


def test_lowestoft_files_give_back_the_stock_they_were_made_from(tmp_path):
    fishing, numbers = np.array([0.1, 0.4, 0.7]), np.array([1000.0, 500, 200])
    catch = numbers * fishing / (fishing + 0.2) * (1 - np.exp(-fishing - 0.2))
    files = {"nm": "3\n0.2", "sw": "2\n1 2 3", "mo": "1\n0 1 1\n0 1 1", "CN": "2\n" + "\t".join(map(str, catch))}
    for name, body in files.items():
        (tmp_path / f"{name}.dat").write_text(f"title\n1 9\n2000 2001\n1 3\n{body}\n", newline="\r\n")
    (tmp_path / "f_at_age.csv").write_text("year,1,2,3\n2000,0.1,0.4,0.7\n2001,0.1,0.4,0.7\n")
    case = fh.Case(model="cohort", assessment={"folder": tmp_path})
    stock, survivors = stock_of(case), numbers * np.exp(-fishing - 0.2)
    assert stock.selectivity == pytest.approx(fishing / 0.4)
    assert stock.abundance == pytest.approx([1000, survivors[0], survivors[1:].sum()])
    assert "covers 2000 to 2001" in refusal(fh.steady, case.set({"assessment.years": [1990, 2000]}))
