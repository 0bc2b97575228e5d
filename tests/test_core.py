"""The methods that all families share, on problems with known answers."""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pytest

import fe_harvest as fh
from fe_harvest.analyses.constant_effort import best_levels
from fe_harvest.problem.discretisation import ConstantEfforts, Trial
from fe_harvest.problem.search import FirstGuess, LeftBehind, Starts
from fe_harvest.solvers.curvature import LanczosSettings, curvature_at
from fe_harvest.solvers.interior_point import Filter, InteriorPoint, InteriorPointSettings, Measures
from fe_harvest.solvers.multistart import Multistart


@dataclass(frozen=True, eq=False)
class Worth:
    value: float
    value_scale: float = 1.0


def test_the_search_keeps_distinct_optima_best_first_and_records_what_failed():
    def fails():
        raise fh.SolverError("no luck")

    def lags():
        raise LeftBehind(0.5)

    ends = {"a": lambda: Worth(1.0), "b": fails, "c": lambda: Worth(2.0), "d": lambda: Worth(1.001), "e": lags}
    multistart = Multistart(lambda one, other: abs(one.value - other.value) < 0.01)
    search = multistart.run(Starts([FirstGuess(name, end) for name, end in ends.items()]))
    assert [(plan.value, guess.name) for plan, guess in search.origins.items()] == [(2.0, "c"), (1.0, "a")]
    assert (search.tried, list(map(str, search.failures)), search.left_behind) == (list(ends), ["no luck"], {"e": 0.5})


def test_the_search_ends_when_its_patience_does():
    guesses = [FirstGuess(str(value), lambda value=value: Worth(value)) for value in (1, 3, 2, 0, 9)]
    assert Multistart().run(Starts(guesses, patience=2)).tried == ["1", "3", "2", "0"]


def test_the_filter_refuses_only_what_an_earlier_iterate_beats_in_everything():
    filter_ = Filter(margin=0.01)
    refused = []
    for measures in [(1, 1, 0), (2, 2, -1), (2, 2, 0), (1, 0.999, 0), (3, 0.5, 5)]:
        filter_.judge(Measures(*measures))
        refused.append(filter_.refused)
    assert refused == [0, 0, 1, 2, 0]


class Point(NamedTuple):
    x: float
    z: float


class Hump:
    """Maximise −(x − top)⁴ / 4 + (x − top)² / 2 for x ≥ 0. It has a minimum at `top`, and maxima 1 to either side."""

    least_error = 1e-14

    def __init__(self, top, barrier):
        self.top = top
        self.barrier = barrier

    def at_barrier(self, point, barrier):
        self.barrier = barrier
        return point

    def measures(self, point):
        y = point.x - self.top
        error = np.hypot(y - y**3 + point.z, point.x * point.z - self.barrier)
        return Measures(0.0, error, y**4 / 4 - y**2 / 2 - self.barrier * np.log(point.x))

    def direction(self, point, regularisation, ascends):
        y = point.x - self.top
        curvature = 3 * y**2 - 1 + point.z / point.x + regularisation
        if ascends and curvature <= 0:
            return None
        step = (y - y**3 + self.barrier / point.x) / curvature
        return Point(step, (self.barrier - point.z * step) / point.x - point.z)

    def trusted_length(self, point, direction):
        return min(1.0, 0.5 / abs(direction.x or 1))

    def longest_length(self, point, direction, projects):
        return min([1.0, *(-0.99 * now / change for now, change in zip(point, direction, strict=True) if change < 0)])

    def moved(self, point, direction, length):
        return Point(*(now + length * change for now, change in zip(point, direction, strict=True)))


@pytest.mark.parametrize(("top", "start", "optimum"), [(3, 3.05, 4), (3, 2.9, 2), (3, 9, 4), (0.5, 0.3, 0)])
def test_the_interior_point_method_climbs_away_from_a_minimum_and_stops_at_a_bound(top, start, optimum):
    settings = InteriorPointSettings(first_barrier=1e-3, ascends=True)
    *_, last = InteriorPoint(Hump(top, 1e-3), Point(start, 1e-3 / start), settings).centres(1e-9)
    assert last.x == pytest.approx(optimum, abs=1e-6)


def test_the_interior_point_method_fails_when_it_runs_out_of_steps():
    settings = InteriorPointSettings(first_barrier=1e-3, ascends=True, most_steps=3)
    with pytest.raises(fh.SolverError, match="after 3 steps"):
        list(InteriorPoint(Hump(3, 1e-3), Point(9, 1e-4), settings).centres(1e-9))


@pytest.mark.parametrize(("curvatures", "uphill"), [((-1, -2, -3), 0), ((-1, 0.5, -3), 1)])
def test_lanczos_tells_a_saddle_from_a_maximum(curvatures, uphill):
    centre = np.array([0.3, 0.5, 0.6])

    def objective(x):
        return float(np.dot(curvatures, (x - centre) ** 2) / 2), np.multiply(curvatures, x - centre)

    found = curvature_at(MPI.COMM_SELF, objective, centre, (np.zeros(3), np.ones(3)), np.ones(3), LanczosSettings())
    assert found.uphill == uphill


class Formula(ConstantEfforts):
    def __init__(self, trial, count, has_limits=False):
        ones = np.ones(count)
        super().__init__(list("uv"[:count]), np.outer(ones, [0, 1]), 0.1 * ones, 0.1 * ones, ones, 1e-8, has_limits)
        self._trial = trial

    def trial(self, levels, like=None):
        return self._trial(*levels)

    def gradient(self, levels):
        steps = 1e-7 * np.eye(len(levels))
        return np.array([self.trial(levels + step).value - self.trial(levels - step).value for step in steps]) / 2e-7


@pytest.mark.parametrize(
    ("efforts", "levels", "accuracy"),
    [
        (Formula(lambda u, v: Trial(-((u - 0.3) ** 2) - (u + v - 0.8) ** 2), 2), [0.3, 0.5], 1e-3),
        (Formula(lambda u: Trial(u, slack=1 - u / 0.4), 1, has_limits=True), [0.4], 2e-3),
        (Formula(lambda u: Trial(u if u < 0.2 else 0.0, exhausts=u >= 0.2, is_abrupt=True), 1), [0.2], 5e-3),
        # Neither control pays alone, so a local search ends at nothing.
        (Formula(lambda u, v: Trial(u * v - 0.3 * (u + v)), 2), [1, 1], 1e-6),
    ],
    ids=["bowl", "limit", "cliff", "both or none"],
)
def test_the_best_constant_levels(efforts, levels, accuracy):
    best = efforts.trial(np.array(levels) * 0.9999).value
    assert best_levels(efforts, efforts.first, Worth(best), scans=True).levels == pytest.approx(levels, abs=accuracy)


def test_no_constant_level_is_given_if_none_keeps_the_limits():
    efforts = Formula(lambda u: Trial(u, slack=-1.0), 1, has_limits=True)
    assert best_levels(efforts, efforts.first, Worth(1.0), scans=True) is None


POND = {
    "model": "age",
    "discount": "rho",
    "parameters": {"rho": 0.1, "death": 0.3, "wage": 0.2, "top": 1.2},
    "age": {"max": 3, "cells": 12},
    "totals": {"B": "a * n"},
    "species": {"n": {"mortality": "death + 0.1 * B", "fertility": "1.5 * (a > 1) / (1 + B)", "initial": "exp(-a)"}},
    "controls": {
        "e": {"min": 0, "max": "top", "removal": {"n": "e * n"}, "profit": "a * e * n", "cost": "wage * e^2"},
    },
}
COHORTS = {
    "model": "cohort",
    "discount_factor": 0.9,
    "horizon": 12,
    "max_effort": "top",
    "parameters": {"death": 0.2, "wage": 0.3, "top": 0.6},
    "recruitment": "ssb / (0.2 + ssb)",
    "cost": "wage * effort^2",
    "at_age": {"age": [1, 2, 3, 4], "mortality": "death", "weight": "a / 2", "selectivity": "a / 4", "maturity": 1},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        POND | {"horizon": 4},
        POND,
        COHORTS,
        COHORTS | {"limits": {"min_ssb": 2.0}},
    ],
    ids=["age", "endless age", "cohort", "limited cohort"],
)
def test_sensitivities_agree_with_solving_again(keys):
    case = fh.Case(**keys)
    summary = fh.solve(case).summary
    assert {"rivals", "second order", "replay"} <= {check["name"] for check in summary["checks"]}
    assert not [check for check in summary["checks"] if check["holds"] is False]
    for name in ("death", "top"):
        level = keys["parameters"][name]
        low, high = (fh.solve(case.set({name: level * factor})).value for factor in (0.99, 1.01))
        difference = (high - low) / (0.02 * level)
        assert summary["sensitivities"][name] == pytest.approx(difference, rel=0.02, abs=2e-3 * summary["value"])
