"""Flow and edges in age models, against closed forms; and the spatial keys that they do not take."""

import numpy as np
import pytest
from helpers import refusal
from scipy.integrate import quad

import fe_harvest as fh


def river(cells, stocking, **species):
    """Stocked, and fished with an effort of 1, so that the profit is the total stock."""
    return fh.Case(
        model="age",
        age={"max": 1, "cells": cells},
        domain={"interval": [0, 1], "size": 1 / cells},
        species={"n": {"initial": 1, "diffusion": 0.1} | species},
        controls={
            "u": {"min": 1, "max": 1, "varies": [], "removal": {"n": "u * n"}, "profit": "u * n"},
            "s": {"min": 1, "max": 1, "varies": [], "stocking": {"n": f"s * ({stocking})"}},
        },
    )


def errors_of(exact, stocking, **species):
    summaries = [fh.steady(river(cells, stocking, **species)).summary for cells in (16, 32)]
    errors = [abs(summary["profit"] - exact) for summary in summaries]
    assert errors[1] < summaries[1]["profit_error_estimate"]
    return errors


def test_flow_between_lethal_edges_has_its_closed_form_to_second_order():
    """n = exp(b x / 2D) sin(πx) exp(−(u + Dπ² + b² / 4D) a). What the edges kill is no catch."""
    decay = 1 + 0.1 * np.pi**2 + 0.3**2 / 0.4
    exact = quad(lambda x: np.exp(1.5 * x) * np.sin(np.pi * x), 0, 1)[0] * -np.expm1(-decay) / decay
    coarse, fine = errors_of(exact, "exp(1.5 * x) * sin(pi * x)", flow=[0.3], fixed={"left": 0, "right": 0})
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_a_fixed_density_and_an_open_edge_have_their_closed_form_to_second_order():
    """n = (1 + x) exp(−a), whose outward flux at x = 1 is −D exp(−a)."""
    edges = {"fixed": {"left": "exp(-a)"}, "outflow": {"right": "0.5 * n - 1.1 * exp(-a)"}}
    coarse, fine = errors_of(1.5 * -np.expm1(-1), "1 + x", **edges)
    assert np.log2(coarse / fine) > 1.7


def test_on_a_fine_mesh_the_series_in_the_resolvent_damps_a_mode_exactly():
    """The mode cos πx falls as exp(−Dπ² t), and the first step is given at t = 1/16."""
    fine = river(8, "1", diffusion=1, initial="1 + cos(pi * x)").set({"domain.size": 1 / 2000, "horizon": 0.125})
    stock = fh.simulate(fine, {"u": 1, "s": 1}).sample("stock_n", [0.0, 0.5])[:, 4, 0]
    assert stock[0] / stock[1] - 1 == pytest.approx(np.exp(-(np.pi**2) / 16), rel=1e-6)


def test_flow_without_diffusion_makes_no_wiggles_and_loses_no_fish():
    run = fh.steady(river(32, "x < 0.25", diffusion=0, flow=[2]))
    assert run.summary["species"]["n"]["min"] >= 0
    closed = fh.steady(river(32, "x < 0.25", diffusion=0))
    assert run.summary["profit"] == pytest.approx(closed.summary["profit"], rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"limits.N.max": 1}, "limits"),
        ({"species.n.min": 0.1}, "species.n.min"),
        ({"species.n.diffusion": "0.1 * n"}, "species.n.diffusion"),
        ({"species.n.fixed.left": "t"}, "species.n.fixed.left"),
        ({"species.n.fixed.left": -1}, "species.n.fixed.left"),
        ({"species.n.fixed.nowhere": 0}, "nowhere"),
        ({"species.n.outflow.left": "n^2"}, "species.n.outflow.left"),
        ({"species.n.outflow.left": 1}, "species.n.outflow.left"),
        ({"controls.u.max": "1 + n"}, "controls.u.max"),
    ],
)
def test_what_an_age_model_cannot_do_is_refused_by_name(changes, named):
    message = refusal(lambda: fh.simulate(river(4, "1").set({"horizon": 1} | changes), {"u": 1, "s": 1}))
    assert named in message


@pytest.mark.slow
def test_the_error_of_long_steps_at_a_fished_shore_is_small_and_estimated():
    def solved(cells):
        fleet = {"on": "left", "varies": ["time"], "min": 0, "max": 5, "removal": {"n": "e * n"}}
        case = fh.Case(
            model="age",
            horizon=0.25,
            age={"max": 1, "cells": cells},
            domain={"interval": [0, 1], "size": 1 / 64},
            species={"n": {"diffusion": 0.1, "mortality": 0.2, "fertility": 1.2, "initial": 1}},
            controls={"e": fleet | {"profit": "e * n - 0.05 * e^2"}},
        )
        return fh.solve(case).summary

    rough, close = solved(64), solved(256)
    assert abs(close["value"] - rough["value"]) < min(0.02 * close["value"], rough["error_estimate"])
