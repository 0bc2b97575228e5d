"""Free entry and the long run of games in age models, against closed forms."""

from mpi4py import MPI

import pytest
from helpers import refusal

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.age.games.nash import with_stakes
from fe_harvest.families.age.games.open_access import Entry
from fe_harvest.families.age.resolution import Resolution


def fleet(name):
    return {"min": 0, "max": 3, "removal": {"fish": f"{name} * fish"}, "profit": f"{name} * fish", "player": name}


def sea(**costs):
    return fh.Case(
        model="age",
        discount=0.5,
        parameters={"c": 0.5},
        age={"max": 2, "cells": 10},
        totals={"number": "fish", "landings": f"({' + '.join(costs)}) * fish"},
        species={"fish": {"mortality": 0.2, "fertility": "2 / (1 + number)", "initial": 1}},
        controls={name: fleet(name) | {"cost": cost} for name, cost in costs.items()},
    )


def scheme_of(case):
    model = with_stakes(ModelBuilder(case).model)
    return Resolution(model, MPI.COMM_SELF, 10, 1, optimising=False).finest()


@pytest.mark.slow
def test_free_entry_holds_the_stock_where_a_unit_of_effort_just_pays():
    summary = fh.branch(sea(e="c * e"), "c", 0.6, open_access=True).summary
    assert "swept" not in summary
    assert summary["end"]["totals"]["number"]["mean"] == pytest.approx(0.6, rel=1e-6)
    assert "no control changes" in refusal(Entry, scheme_of(sea(e="c * e").set({"limits.number.min": 1})), 1)


@pytest.mark.slow
def test_a_race_for_a_quota_takes_it_at_the_start_of_each_period():
    case = sea(e="c * e^2 / 5").set({"horizon": 2, "period": 1, "limits.landings": {"max": 0.9, "per": "period"}})
    path = fh.compete(case, open_access=True).tables["path"]
    assert path["total_landings"].reshape(2, -1).mean(axis=1) == pytest.approx(0.9, rel=1e-5)
    assert not path["effort_e"].reshape(2, -1)[:, 3:].any()


@pytest.mark.slow
def test_impatient_players_rest_where_each_ignores_the_future():
    """A fish is then worth next to nothing, so each effort is the stock over twice its cost."""
    summary = fh.branch(sea(e="c * e^2", f="2 * c * f^2").set(c=50, discount=20), "c", 60, compete=True).summary
    assert "swept" not in summary
    end = summary["end"]
    stock = end["totals"]["number"]["mean"]
    assert [end["controls"][name]["mean"] for name in "ef"] == pytest.approx([stock / 120, stock / 240], rel=1e-2)
