"""Cases that are valid but probably not meant, and answers at the edge of making sense."""

import numpy as np
import pytest
from helpers import cli, refusal

import fe_harvest as fh

POND = fh.Case(
    model="spatial",
    discount=0.05,
    parameters={"c": 1000},
    domain={"interval": [0, 1], "size": 0.25},
    species={"v": {"diffusion": 1, "growth": "0.4 * v * (1 - v / 20000)", "initial": 4000}},
    controls={"e": {"min": 0, "removal": {"v": "2e-4 * e * v"}, "profit": "0.3 * e * v - c * e - 0.1 * e^2"}},
)


@pytest.mark.parametrize(
    ("case", "changes", "words"),
    [
        (POND, {"discount": 5}, "5% is 0.05"),
        (POND, {"controls.e.removal.v": 0}, "e changes no stock"),
        (fh.load("hake"), {"discount_factor": 0.05}, "5% is 0.952"),
        (fh.load("hake"), {"limits.max_catch_change": 15}, "15% is 0.15"),
        (fh.load("selective", {"age.cells": 25}), {"species.n.mortality": 5}, "does not replace itself"),
    ],
)
def test_a_likely_slip_gets_a_note(case, changes, words):
    assert words in repr(fh.steady(case.set(changes)))
    assert not fh.steady(case).summary["notes"]


def test_a_forgotten_bound_is_pointed_out():
    gear = {"removal": {"v": "2e-4 * e * v"}, "profit": "0.3 * e * v - c * e - 0.1 * e^2"}
    assert "e has no `min`" in repr(fh.solve(POND.set({"controls.e": gear})))


def test_a_floor_that_cannot_be_kept_is_named():
    assert "limits.min_ssb cannot be met" in refusal(fh.steady, fh.load("hake", {"limits.min_ssb": 1e7}))
    hake = fh.load("hake", {"limits.min_ssb": 1e5})
    assert "On the way there it breaks limits.min_ssb" in repr(fh.periodic(hake, period=8))
    assert "To keep the limits" in repr(fh.simulate(hake, {"effort": 3}))
    assert "limits" not in repr(fh.simulate(hake, {"effort": 0}))


def test_a_fishery_that_cannot_pay_stays_closed():
    answer = repr(fh.solve(POND.set(c=7000))).splitlines()
    assert answer[:2] == ["Leave e at 0 throughout: no effort pays.", "This policy is worth 0."]


@pytest.mark.slow
def test_a_branch_turns_the_corner_where_fishing_stops_paying():
    end = fh.branch(POND, "c", 7000).summary["end"]
    assert (end["at"], end["controls"]["e"]["max"]) == (7000, 0)
    assert end["species"]["v"]["mean"] == pytest.approx(20000)


def test_a_place_that_misses_the_water_gets_its_distance():
    changes = {"domain.boundaries.quay": {"near": [30, 2], "radius": 1}, "domain.rectangle": [[0, 0], [20, 4]]}
    assert "about 10 away" in refusal(fh.mesh, fh.load("coast", changes))


def test_numpy_in_a_term_is_pointed_to_ufl():
    message = refusal(fh.steady, POND.set({"species.v.growth": lambda v: -v * np.log(v)}))
    assert message.startswith("species.v.growth")
    assert "ufl.ln" in message


def test_a_mistake_in_a_cohort_formula_is_all_that_is_printed(tmp_path):
    done = cli("steady", "hake", "--set", "cost=6*efort", "--out", tmp_path)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


@pytest.mark.slow
def test_a_stock_near_its_threshold_still_gets_a_best_constant_effort():
    growth = "0.32 * v * (v - 0.2) * (1 - v)"
    gear = {"min": 0, "removal": {"v": "e * v / (1 + 6 * e)"}, "profit": "e * v / (1 + 6 * e) - 0.05 * e"}
    case = POND.set({"discount": 0.093, "species.v.growth": growth, "species.v.initial": 0.3, "controls.e": gear})
    found = fh.solve(case).summary["best_constant"]
    assert fh.simulate(case, found["controls"]).value == pytest.approx(found["value"], rel=1e-3)
