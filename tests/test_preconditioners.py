"""The preconditioners of large systems keep their iterations few, and change no answer."""

from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import on_ranks

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.policies import MODEST, first_guess
from fe_harvest.families.spatial.linear import stage_inverses
from fe_harvest.families.spatial.linear.coarse_correction import CoarseCorrection
from fe_harvest.families.spatial.linear.factorisation import Factorisation
from fe_harvest.families.spatial.optimisation import local_solve
from fe_harvest.families.spatial.solutions import time_grids
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.spaces.interpolation import interpolation
from fe_harvest.geometry.spaces.vertices import from_vertices
from fe_harvest.solvers.linear.ksp import assemble, default_options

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


@pytest.mark.slow
@pytest.mark.parametrize("size", [1.0, 0.25])
def test_multigrid_on_time_lines_takes_few_cycles_on_any_mesh(size):
    work = fh.solve(fh.load("perch", {"domain.size": size}), quick=True).summary["work"]
    assert work["krylov_solves"] <= work["multigrid_cycles"] < 3 * work["krylov_solves"]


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


def test_interpolation_and_its_transpose_need_no_common_partition():
    assert interpolation_errors() == pytest.approx([0, 0], abs=1e-10)
    code = "from test_preconditioners import *; x = interpolation_errors(); MPI.COMM_WORLD.rank or print(x)"
    assert on_ranks(3, code) == pytest.approx([0, 0], abs=1e-10)


def interpolation_errors():
    """Interpolate a linear function at places all over the water, and sum it again by the transpose."""
    space = meshes_of(river(SQUARE))[1].finest()
    comm = space.comm
    # One of three ranks has no target.
    targets = 4 * np.random.default_rng(comm.rank).random((40 * (comm.rank != 1), 2))
    matrix, halo = interpolation(space, targets)
    linear = space.x[: space.halo.owned] @ [1.0, 2.0]
    forward = abs(matrix @ halo.fill(linear) - targets @ [1.0, 2.0]).sum()
    backward = halo.sum(matrix.T @ np.ones(len(targets))) @ linear - (targets @ [1.0, 2.0]).sum()
    return [float(comm.allreduce(each)) for each in (forward, backward)]


def contraction_with_thin_cells(thin):
    """Return by what factor a cycle lowers the worst error, on a mesh with one row of cells twenty times as thin."""
    water = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    heights = water.geometry.x[:, 1]
    heights[heights > 0.51] -= 0.95 / 16
    model, meshes = meshes_of(river({"mesh": water, "degree": 2}))
    problem = DiscreteProblem(model, meshes.finest())
    halo = problem.space.halo
    local = problem.space.laplacian + problem.space.mass
    with pytest.MonkeyPatch.context() as patch, default_options("", {"harvest_factorised_limit": 0}):
        patch.setattr(stage_inverses, "_SETTINGS", replace(stage_inverses._SETTINGS, thin=thin, most_thin=0.3))
        with closing(stage_inverses.StageInverses(problem, True)) as inverses:
            cycle = inverses.of(assemble(halo, local, 1), 1.0)
    error = np.random.default_rng(halo.comm.rank).random(halo.owned)
    energies = []
    with closing(cycle):
        for _ in range(10):
            image = halo.sum(local @ halo.fill(error))
            energies.append(halo.comm.allreduce(error @ image))
            error -= cycle.solve(image)
    return float(np.sqrt(energies[-1] / energies[-2]))


def test_thin_cells_do_not_hold_multigrid_back():
    assert contraction_with_thin_cells(np.inf) > 0.7
    assert contraction_with_thin_cells(3.0) < 0.5


@pytest.mark.slow
def test_thin_cells_are_solved_on_several_ranks():
    code = "from test_preconditioners import *; x = contraction_with_thin_cells(3.0); MPI.COMM_WORLD.rank or print(x)"
    assert on_ranks(3, code) < 0.7


def with_a_distributed_first_mesh():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MeshHierarchy, "own_copy", lambda *_: None)
        return list(fine_path(0.0))


@pytest.mark.slow
def test_the_first_mesh_corrects_even_if_it_is_distributed():
    code = "from test_preconditioners import *; x = with_a_distributed_first_mesh(); MPI.COMM_WORLD.rank or print(x)"
    value, iterations = on_ranks(3, code)
    assert value == pytest.approx(fine_path(np.inf)[0], rel=1e-8) and 0 < iterations <= 10
