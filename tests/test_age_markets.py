"""Seasons, markets, limits, movement by age, taxis and fished shores in age models, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import ROOT, on_ranks, refusal

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.resolution import Resolution

MARKET = fh.load(ROOT / "tests/cases/age-market.toml", {"age.cells": 40})
EVERYTHING = fh.Case(
    model="age",
    discount=0.05,
    horizon=1.3,
    period=1,
    profit="(2 - 0.3 * landings) * landings",
    terminal="sqrt(1 + fish) * (1 + x) / (1 + ssb)",
    age={"max": 2, "cells": 8},
    domain={"interval": [0, 2], "size": 0.125, "zones": {"east": "x > 1"}},
    totals={"ssb": "a * fish", "landings": {"formula": "a * (nets + rods) * fish", "on": "domain"}},
    species={
        "fish": {
            "diffusion": "0.2 + (a < 0.6) * (1 + sin(2 * pi * t))",
            "flow": ["0.5 * (t < 0.4) * (a < 1)"],
            "taxis": {"fish": "0.002 * a"},
            "mortality": "0.3 + 0.1 * landings",
            "fertility": "3 * a * (t < 0.5) / (1 + ssb)",
            "initial": "exp(-a) * (2 + cos(x))",
        }
    },
    controls={
        "nets": {"on": "east", "min": 0, "max": 1, "removal": {"fish": "nets * fish"}, "cost": "nets^2"},
        "rods": {"on": "left", "min": 0, "max": 1, "removal": {"fish": "rods * fish"}, "cost": "rods^2"},
    },
    limits={"landings": {"max": 0.5, "per": "period"}},
)


def without(case, *keys, **changes):
    return fh.Case(**{key: value for key, value in case._data.items() if key not in keys}).set(changes)


def taylor_test(is_cycle):
    """Return a value, its derivative along a direction by the adjoint, and that by differences."""
    model = ModelBuilder(EVERYTHING).model
    scheme = Resolution.evolving(model, MPI.COMM_WORLD, 1.3).finest()
    functional = Cycle(scheme) if is_cycle else Trajectory(scheme, 1.3)
    functional.limits.multipliers = functional.limits.begin(1.0)
    layout = functional.layout
    wave = 1 + np.sin(3 * layout.known["@t"] + layout.known["@x"])

    def value(step):
        return functional.value([each + step * wave for each in layout.start(0.4)])

    difference = (value(1e-5) - value(-1e-5)) / 2e-5
    here = value(0)
    slope = scheme.comm.allreduce(sum(np.sum(each * wave) for each in functional.gradient(layout.start(0.4))))
    return [here, slope, difference]


@pytest.mark.slow
@pytest.mark.parametrize("is_cycle", [False, True])
def test_the_gradient_with_every_feature_on_one_rank_and_on_two(is_cycle):
    value, slope, difference = taylor_test(is_cycle)
    assert slope == pytest.approx(difference, rel=1e-5)
    code = f"import fe_harvest, json, test_age_markets as t; r = t.taylor_test({is_cycle})"
    code += "; t.MPI.COMM_WORLD.rank or print(json.dumps(r))"
    assert on_ranks(2, code)[:2] == pytest.approx([value, slope], rel=1e-6)


def drifting(**species):
    return {
        "model": "age",
        "horizon": 1,
        "age": {"max": 2, "cells": 40},
        "domain": {"interval": [0, 1]},
        "species": {"n": species},
        "controls": {"u": {"min": 0, "max": 0, "removal": {"n": "u * n"}}},
    }


def test_a_wave_fades_by_the_diffusion_that_each_cohort_meets():
    case = drifting(diffusion="0.1 * (a < 0.73) * (1 + t)", initial="(a < 0.5) * (1 + cos(pi * x))")
    value = fh.simulate(fh.Case(**case, terminal="2 * n * cos(pi * x)"), {"u": 0}).value
    spans = 0.73 - (np.arange(1000) + 0.5) / 2000
    assert value == pytest.approx(np.exp(-0.1 * np.pi**2 * (spans + spans**2 / 2)).mean() / 2, rel=1e-3)


def test_taxis_up_a_field_settles_into_its_exponential(tmp_path):
    (tmp_path / "food.csv").write_text("x,food\n0,0\n1,1\n")
    case = drifting(diffusion=2, taxis={"food": "3 * (a > 0.1)"}, initial="a < 0.5")
    case = fh.Case(**case, terminal="2 * n * x", fields={"food": {"file": tmp_path / "food.csv"}})
    assert fh.simulate(case, {"u": 0}).value == pytest.approx(1 / -np.expm1(-1.5) - 1 / 1.5, rel=1e-3)


def test_taxis_up_a_stock_settles_into_its_exponential():
    case = drifting(diffusion=2, taxis={"prey": 2}, initial="a < 0.5")
    case["age"]["cells"] = 160
    case["domain"]["size"] = 1 / 24
    case["species"]["prey"] = {"initial": "(a < 0.5) * (2 + cos(pi * x))"}
    x = (np.arange(1000) + 0.5) / 1000
    expected = np.average(x, weights=np.exp(np.cos(np.pi * x) / 2))
    assert fh.simulate(fh.Case(**case, terminal="2 * n * x"), {"u": 0}).value == pytest.approx(expected, rel=5e-3)


def test_a_fished_shore_converges_as_mesh_and_step_are_refined_together():
    """Fish of all ages leave through a Robin edge, and the sum over its modes gives the catch."""
    from scipy.optimize import brentq

    roots = np.array(
        [brentq(lambda k: k * np.sin(k) - 4 * np.cos(k), m * np.pi, (m + 0.5) * np.pi) for m in range(400)]
    )
    exact = np.sum(4 * np.sin(roots) ** 2 / (roots * (2 * roots + np.sin(2 * roots))) * -np.expm1(-(roots**2) / 2))
    errors = []
    for cells in (20, 40, 80, 160):
        case = drifting(diffusion=1, initial="a < 1") | {"horizon": 0.5}
        case["age"]["cells"] = cells
        case["domain"]["size"] = 1 / cells
        case["controls"]["u"] |= {"on": "left", "max": 4, "profit": "u * n"}
        errors.append(abs(fh.simulate(fh.Case(**case), {"u": 4}).value / exact - 1))
    # The sudden start makes it a matter of first order.
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_uniform_coast_with_a_market_is_the_well_mixed_stock():
    changes = {"horizon": 3, "age.cells": 20, "limits.landings.max": 0.45}
    coast = {"domain": {"interval": [0, 1], "size": 0.25}, "species.fish.diffusion": 1}
    coast |= {"totals.landings": {"formula": "weight * gear * boats * fish", "on": "domain"}}
    assert fh.solve(MARKET.set(changes | coast)).value == pytest.approx(fh.solve(MARKET.set(changes)).value, rel=2e-5)


@pytest.mark.slow
def test_the_price_of_a_floor_is_what_loosening_it_earns(tmp_path):
    floor = {"first_year": 2030, "parameters.floor": 1.3, "limits.ssb.min": "floor * (year >= 2033)"}
    case = MARKET.set(floor | {"age.cells": 20, "horizon": 5})
    run = fh.solve(case, out=tmp_path)
    path = run.tables["path"]
    assert path["total_ssb"][path["year"] > 2033].min() == pytest.approx(1.3, rel=1e-3)
    slope = (fh.solve(case.set(floor=1.32)).value - fh.solve(case.set(floor=1.28)).value) / 0.04
    assert run.summary["sensitivities"]["floor"] == pytest.approx(slope, rel=0.02)
    assert np.exp(-0.05 * path["time"]) @ path["limit_price_ssb"] / 4 == pytest.approx(-slope, rel=0.02)
    assert "limits.ssb.min cannot be met" in refusal(fh.solve, case.set({"limits.ssb.min": 5, "age.cells": 10}))


@pytest.mark.slow
def test_a_plan_that_starts_in_the_best_cycle_under_a_quota_stays_in_it(tmp_path):
    changes = {"age.cells": 20, "rho": 0.5, "limits.landings.max": 0.45}
    seasons = fh.load(ROOT / "tests/cases/spawning-season.toml", changes)
    endless = without(seasons, "horizon", "terminal")
    state = fh.steady(endless, out=tmp_path)
    cycle = state.tables["cycle"]
    assert cycle["total_landings"].mean() == pytest.approx(0.45, rel=1e-3)
    # A plan with a horizon knows nothing of the cycle's prices.
    plan = fh.solve(seasons.set(horizon=5), start=state).tables["path"]
    assert plan["effort_boats"][:4] == pytest.approx(cycle["effort_boats"], abs=3e-3)
    assert plan["limit_price_landings"][:4] == pytest.approx(cycle["limit_price_landings"], rel=0.02)
    worth = cycle["profit"] @ np.exp(-0.5 * cycle["time"]) / 4 / -np.expm1(-0.5)
    assert fh.solve(endless, start=state).value == pytest.approx(worth, rel=2e-3)


@pytest.mark.slow
def test_a_steady_quota_has_the_price_of_its_marginal_profit():
    case = without(MARKET, "horizon", "terminal", "discount").set({"parameters.cap": 0.4, "limits.landings.max": "cap"})
    state = fh.steady(case).summary
    slope = (fh.steady(case.set(cap=0.41)).summary["profit"] - fh.steady(case.set(cap=0.39)).summary["profit"]) / 0.02
    assert state["totals"]["landings"]["mean"] == pytest.approx(0.4, rel=1e-4)
    assert (state["limits"]["landings"]["price"], state["sensitivities"]["cap"]) == pytest.approx(
        (slope, slope), rel=2e-3
    )


@pytest.mark.slow
def test_a_lone_player_is_the_sole_owner(tmp_path):
    run = fh.compete(
        MARKET.set({"controls.boats.player": "all", "horizon": 3, "limits.landings.max": 0.45}), out=tmp_path
    )
    assert run.summary["rent_lost"] == pytest.approx(0, abs=2e-4 * run.value)


def test_the_forms_hold_the_market():
    from dolfinx import fem

    forms = fh.forms(EVERYTHING)
    forms.state.sub(0).interpolate(lambda x: 3 + 0 * x[0])
    forms.controls["nets"].x.array[:] = 0.5
    forms.totals["landings"].value = 2.0
    assembled = [
        fem.assemble_scalar(fem.form(each)) for each in (forms.integrals["landings"], forms.profit, forms.terminal)
    ]
    assert assembled == pytest.approx([3, 2.8 - 0.25, 16])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"limits.ssb.min": 1}, 'ssb = { formula = "…", on = "domain" }'),
        ({"profit": "ssb"}, "has one at each place"),
        ({"age.max": 2.01}, "whole number of periods, such as 3"),
        ({"terminal": "landings"}, "follows nets"),
        ({"species.fish.diffusion": "fish"}, "cannot depend on 'fish'"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, words):
    assert words in refusal(fh.solve, EVERYTHING.set(changes))


def test_a_plan_with_a_closed_season_replays_to_its_value():
    case = fh.load(ROOT / "tests/cases/spawning-season.toml", {"age.cells": 40, "horizon": 2})
    checks = {check["name"]: check for check in fh.solve(case).summary["checks"]}
    earned, promised = map(float, checks["replay"]["says"].rstrip(".").split("earns ")[1].split(" of "))
    assert earned == pytest.approx(promised, rel=5e-3)
