"""The preconditioners of large systems keep their iterations few, and change no answer."""

from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from helpers import on_ranks

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.families.spatial.guesses.policies import MODEST, first_guess
from fe_harvest.families.spatial.linear.coarse_correction import CoarseCorrection
from fe_harvest.families.spatial.linear.factorisation import Factorisation
from fe_harvest.families.spatial.optimisation import local_solve
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.geometry.spaces.vertices import from_vertices
from fe_harvest.solvers.linear.ksp import default_options

SQUARE = {"rectangle": [[0, 0], [4, 4]], "size": 0.5}


def meshes_of(case):
    model = ModelBuilder(case).model
    return model, Meshes(model, MPI.COMM_WORLD, MESH_BYTES)


def error_from_vertices(domain):
    """Interpolate a linear function from the vertices, which are the nodes that need only one of them."""
    space = meshes_of(fh.load("lake", {"domain.size": 3}) if domain is None else river(domain))[1].finest()
    matrix, count = from_vertices(space)
    linear = 1 + space.x[: space.halo.owned] @ np.arange(1.0, 1 + space.dimension)
    is_vertex = np.diff(matrix.indptr) == 1
    assert is_vertex.sum() == count < space.halo.owned
    return float(abs(matrix @ np.concatenate(space.comm.allgather(linear[is_vertex])) - linear).max())


@pytest.mark.parametrize("domain", [None, SQUARE, {"box": [[0, 0, 0], [2, 1, 1]], "size": 0.5}])
def test_linear_elements_lie_within_quadratic_ones(domain):
    assert error_from_vertices(domain) < 1e-12


def river(domain):
    flow = [0.5, 0.1, 0.0][: 3 if "box" in domain else 2]
    return fh.Case(
        model="spatial",
        discount=0.1,
        domain=domain,
        species={
            "v": {"diffusion": 0.3, "flow": flow, "growth": "v * (1 - v) - 0.2 * v * w", "initial": 0.8},
            "w": {"diffusion": 0.1, "growth": "w * (0.5 + 0.2 * v - w)", "initial": 0.4},
        },
        controls={"e": {"min": 0, "removal": {"v": "e * v"}, "profit": "e * v - 0.5 * e^2"}},
    )


@pytest.mark.slow
def test_multigrid_through_linear_elements_copes_with_a_flow_and_two_species():
    direct = fh.solve(river(SQUARE), quick=True)
    with default_options("", {"harvest_direct_limit": 0, "harvest_factorised_limit": 0}):
        iterative = fh.solve(river(SQUARE), quick=True)
    work = iterative.summary["work"]
    assert iterative.value == pytest.approx(direct.value, rel=1e-9)
    assert work["krylov_iterations"] < 12 * work["krylov_solves"]


def fine_path(corrected):
    """Return the value of a lake's path, and the fine iterations that had a coarse correction."""
    iterations = []
    followed_by = CoarseCorrection.followed_by

    def counted(*arguments):
        iterations.append(1)
        return followed_by(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CoarseCorrection, "followed_by", counted)
        patch.setattr(local_solve, "ACCURACY", replace(local_solve.ACCURACY, corrected=corrected))
        return fh.solve(fh.load("lake", {"domain.size": 2}), quick=True).value, len(iterations)


def under_multigrid():
    with default_options("", {"harvest_factorised_limit": 0}):
        return [*fine_path(0.0), error_from_vertices(None)]


@pytest.mark.slow
def test_a_correction_on_the_first_mesh_needs_few_iterations_on_any_ranks():
    plain, none = fine_path(np.inf)
    value, iterations = fine_path(0.0)
    assert (value, none) == (pytest.approx(plain, rel=1e-9), 0) and 0 < iterations <= 6
    code = "from test_preconditioners import *; x = under_multigrid(); MPI.COMM_WORLD.rank or print(x)"
    value, iterations, error = on_ranks(3, code)
    assert value == pytest.approx(plain, rel=1e-8) and 0 < iterations <= 10 and error < 1e-12


@pytest.mark.slow
def test_sweeps_go_on_alone_if_the_coarse_solve_fails(monkeypatch):
    def fail(_):
        raise SolverError("a linear solve failed")

    plain, _ = fine_path(np.inf)
    monkeypatch.setattr(local_solve, "CoarseCorrection", lambda coarse, _, fine: CoarseCorrection(coarse, fail, fine))
    assert fine_path(0.0)[0] == pytest.approx(plain, rel=1e-9)


def test_the_condensed_jacobian_is_applied_as_it_is_assembled():
    model, meshes = meshes_of(fh.load("perch", {"domain.size": 4, "horizon": 2}))
    problem = local_solve.first_problem(model, meshes)
    guess = first_guess(problem, time_grids.path_closure(problem, is_rough=True), problem.initial, MODEST)
    random = np.random.default_rng(0)
    system = guess.system()
    diagonal = {column: -np.ones(1) for column in problem.formulation.columns("multiplier")}
    jacobian = Jacobian(system, guess.unknowns + random.random(guess.unknowns.shape), diagonal)
    x = random.random(system.packing.size)
    assert system.packing.is_bordered and system.joined(system.split(x)) == pytest.approx(x)
    assert system.joined_rows(system.split_rows(x)) == pytest.approx(x)
    with closing(Factorisation(jacobian)) as assembled:
        image = assembled.apply(x)
    assert jacobian.apply(x) == pytest.approx(image, rel=1e-9, abs=1e-12 * abs(image).max())
