import numpy as np
import pytest
import taylor
from helpers import cli, on_ranks, refusal
from scipy.integrate import quad

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.age.functionals.optimum import optimise
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.resolution import Resolution


@pytest.mark.parametrize("kind", ["path", "cycle"])
def test_the_gradient_is_exact(kind):
    assert taylor.orders(kind)[0] == pytest.approx([2, 2], abs=0.05)


@pytest.mark.slow
def test_the_gradient_is_exact_on_three_ranks():
    orders, value = on_ranks(3, "import taylor; taylor.main()")
    assert orders == pytest.approx([2, 2], abs=0.05)
    assert value == pytest.approx(taylor.orders("path")[1], rel=1e-8)


def order_of(case_at, exact, policy):
    errors = [abs(fh.simulate(case_at(cells), policy).value - exact) for cells in (20, 40, 80)]
    return np.log2(errors[0] / errors[2]) / 2


def test_second_order_on_a_manufactured_solution():
    """n = exp(−a − t/2) (2 + cos πx), with the mortality and fertility that make it so."""
    total = "(1 - exp(-1)) * exp(-t / 2) * (2 + cos(pi * x))"
    mortality = f"1.5 - 0.1 * pi^2 * cos(pi * x) / (2 + cos(pi * x)) - u + 0.7 * (N - {total})"

    def case_at(cells):
        return fh.Case(
            model="age",
            horizon=0.7071,
            age={"max": 1, "cells": cells},
            domain={"interval": [0, 1], "size": 2 / cells},
            totals={"N": "n"},
            species={
                "n": {
                    "diffusion": 0.1,
                    "mortality": mortality,
                    "fertility": f"sqrt(N / ({total})) / (1 - exp(-1))",
                    "initial": "exp(-a) * (2 + cos(pi * x))",
                }
            },
            controls={"u": {"removal": {"n": "u * n"}, "profit": "u * n^2"}},
        )

    exact = 0.5 * 4.5 * (1 - np.exp(-2)) / 2 * (1 - np.exp(-0.7071))
    assert order_of(case_at, exact, {"u": 0.5}) == pytest.approx(2, abs=0.25)


def test_second_order_when_births_do_not_match_the_initial_stock():
    """The total obeys N′ = (β − μ) N − (what reaches the greatest age), which is known until t = 1."""

    def case_at(cells):
        species = {"n": {"mortality": 0.2, "fertility": 3, "initial": 1}}
        return fh.Case(
            model="age",
            horizon=0.8,
            age={"max": 1, "cells": cells},
            species=species,
            controls={"u": {"removal": {"n": "u * n"}, "profit": "u * n"}},
        )

    exact = quad(lambda t: 0.3 * np.exp(-0.5 * t) * (2 * np.exp(3 * t) + 1) / 3, 0, 0.8)[0]
    assert order_of(case_at, exact, {"u": 0.3}) == pytest.approx(2, abs=0.1)


def test_mortality_may_blow_up_and_a_huge_effort_leaves_no_negative_stock():
    case = fh.load(
        "prey-predator",
        {
            "species.p1.mortality": "1 / (1 - a)",
            "controls.u1.max": 1e4,
            "species.p1.initial": "3 * (x < 0.3)",
            "age.cells": 20,
        },
    )
    run = fh.simulate(case, {"u1": "1e4 * (a > 0.5)", "u2": 0})
    assert run._outcome.fields["path"].values["stock_p1"].min() >= 0


def trajectory(cells, changes=()):
    model = ModelBuilder(
        fh.load(
            "prey-predator",
            {
                "age.cells": cells,
                "domain.size": 2 / cells,
                "species.p1.initial": "3 + 2 * cos(pi * x)",
                **dict(changes),
            },
        )
    ).model
    return Trajectory(Resolution.evolving(model, taylor.MPI.COMM_WORLD, 0.2).finest(), 0.2)


def test_the_same_optimum_from_any_start_in_as_many_iterations_on_any_mesh():
    coarse, fine = trajectory(20), trajectory(80)
    idle, full, finer = (optimise(p, p.layout.start(share)) for p, share in ((coarse, 0), (coarse, 1), (fine, 0)))
    assert full.value == pytest.approx(idle.value, rel=1e-9)
    assert full.controls[0] == pytest.approx(idle.controls[0], abs=1e-3)
    assert abs(finer.iterations - idle.iterations) <= 1


@pytest.mark.slow
def test_recomputing_from_checkpoints_gives_the_same_gradient():
    stored, low_memory = trajectory(160), trajectory(160, {"age.memory": 1e-9})
    assert (stored.stride, low_memory.stride > 1) == (1, True)
    controls = stored.layout.start(0.3)
    assert low_memory.value(controls) == pytest.approx(stored.value(controls))
    assert low_memory.gradient(controls)[0] == pytest.approx(stored.gradient(controls)[0], rel=1e-6, abs=1e-13)


def test_linear_profit_gives_an_on_off_policy():
    changes = {
        "controls.u1.profit": "(a - 0.45) * u1 * p1",
        "controls.u2.profit": "u2 * p2 - 0.95 * u2",
        "age.cells": 40,
        "domain.size": 0.25,
    }
    effort = fh.solve(fh.load("prey-predator", changes))._outcome.fields["path"].values["effort_u1"]
    on, off = np.mean(effort > 3 - 1e-9), np.mean(effort < 1e-9)
    assert min(on, off) > 0.3
    assert on + off > 0.98


@pytest.mark.slow
def test_a_shore_control_tied_to_time_replays_to_its_value():
    case = fh.load(
        "prey-predator-lake",
        {"domain.size": 4, "age.cells": 20, "controls.u1.on": "islands", "controls.u1.varies": ["time"]},
    )
    run = fh.solve(case)
    effort = run._outcome.fields["path"].values["effort_u1"]
    assert effort.shape[1] == 1
    assert len(np.unique(effort[:, 0, 0])) == 2
    assert fh.simulate(case, policy=run).value == pytest.approx(run.value, rel=1e-8)


def test_a_rate_that_would_empty_a_cohort_is_cut():
    """Without deaths, stocking 1 and taking 0.25 at each age leaves nothing from age 4 on."""
    changes = {"species.fish.mortality": 0, "species.fish.initial": "max(1 - a / 4, 0)", "horizon": 5}
    run = fh.simulate(fh.load("pond-rate", changes), {"u": 0.25, "s": 1})
    assert run.summary["cut"]["fish"]["share"] == pytest.approx(0.6, abs=2e-3)
    assert run.sample("stock_fish").min() >= -1e-12


def test_seasonal_stocking_has_the_mean_profit_of_its_mean():
    keys = fh.load("pond-rate", {"age.cells": 50})._data
    case = fh.Case(**{key: value for key, value in keys.items() if key != "discount"}).set(
        {"controls.u.removal.fish": "u * fish", "controls.u.profit": "u * fish"}
    )
    seasonal, flat = (fh.simulate(case, {"u": 0.2, "s": s}).value for s in ("0.5 + 0.4 * sin(2 * pi * t / 3)", 0.5))
    assert seasonal == pytest.approx(flat, rel=1e-4)


def test_a_formula_that_fails_later_is_named():
    case = fh.load("selective", {"species.n.mortality": "0.001 * sqrt(30 - biomass)", "horizon": 90, "age.cells": 30})
    assert "species.n.mortality is not a number" in refusal(fh.simulate, case, {"v": 0})


@pytest.mark.slow
def test_a_plan_that_pulses_for_ever_is_said_to():
    case = fh.Case(
        model="age",
        discount=0.3,
        age={"max": 6, "cells": 12},
        totals={"ssb": "a^2 * n"},
        species={"n": {"mortality": 0.2, "fertility": "20 * a^2 / (1 + 20 * ssb)", "initial": "exp(-a)"}},
        controls={"F": {"min": 0, "max": 1, "varies": ["time"], "removal": {"n": "F * n"}, "profit": "a^3 * F * n"}},
    )
    run = fh.solve(case)
    assert "does not settle" in repr(run)
    twice = fh.solve(case.set(horizon=2 * run.summary["horizon"]), seed=run)
    assert abs(twice.value - run.value) < run.summary["errors"]["horizon"]


@pytest.mark.slow
@pytest.mark.parametrize("words", [("solve", "prey-predator", "--set", "domain.size=0.25"), ("steady", "selective")])
def test_petsc_options_reach_the_state_and_the_adjoint(words, tmp_path):
    env = {"PETSC_OPTIONS": "-age_snes_converged_reason -age_ksp_converged_reason"}
    done = cli(*words, "--set", "age.cells=10", "--no-report", "--out", tmp_path, env=env)
    assert "Nonlinear age_ solve converged" in done.stdout + done.stderr
    assert "Linear age_ solve converged" in done.stdout + done.stderr
