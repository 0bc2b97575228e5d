"""The continuation engine and the time grid, on problems that have nothing to do with fish."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from fe_harvest.geometry.domain import Domain
from fe_harvest.geometry.meshing.shapes import shape
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Halo
from fe_harvest.problem import closure as closures
from fe_harvest.problem.time_grid import TimeGrid, one_shift
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.continuation.arclength import Tracer
from fe_harvest.solvers.continuation.branch_following import BranchFollower
from fe_harvest.solvers.continuation.smooth import SmoothSystem
from fe_harvest.solvers.continuation.systems import Spectrum
from fe_harvest.solvers.linear.ksp import Direct, assemble, default_options
from fe_harvest.solvers.linear.spectra import eigenvalues_near

SELF = MPI.COMM_SELF


def factorised(matrix):
    return Direct(
        SELF, assemble(Halo(SELF, matrix.shape[0], np.zeros(0, int), np.zeros(0, int)), sparse.csr_array(matrix), 1)
    )


class Flow(SmoothSystem):
    """x′ = rate(x, p), whose index counts unstable eigenvalues."""

    comm, tolerance, has_spectrum = SELF, 1e-9, True

    def __init__(self, rate, jacobian, size):
        self.rate, self.jacobian, self.weights = rate, jacobian, np.full(size, 1 / size)

    def residual(self, x, p):
        return self.rate(x, p)

    def linearise(self, x, p):
        return factorised(self.jacobian(x, p))

    def spectrum(self, x, p, vectors=False):
        solver = factorised(self.jacobian(x, p) - 0.3 * sparse.eye_array(len(x)))
        values, modes = eigenvalues_near(SELF, len(x), solver.solve, 0.3, lambda v: abs(v).max() > 8, 6, 1e-10, vectors)
        solver.close()
        return Spectrum(int(np.sum(values.real > 0)), values, modes)


def laplacian(dimension, cells, clamped):
    corners = np.array([[0.0] * dimension, [1.0] * dimension])
    space = Space(shape(SELF, Domain(), corners, np.full(dimension, cells)), 2)
    stiffness = space.assemble([(np.ones(1), tuple(((axis,), (axis,)) for axis in range(dimension)))])
    matrix = -sparse.diags_array(1 / space.volumes) @ stiffness
    free = np.flatnonzero(np.all((space.x > 1e-9) & (space.x < 1 - 1e-9), axis=1) | (not clamped))
    return matrix.tocsr()[free][:, free]


def follow(problem, x, start, end, **options):
    tracer = Tracer(problem, start, end)
    atlas = BranchFollower(tracer, **options)
    branch = atlas.complete("branch", lambda: tracer.begin(x, start, end - start))
    return atlas, branch, [(p.kind, tracer.parameter(p.state)) for p in branch.points if p.kind]


@pytest.mark.parametrize(("dimension", "cells", "fold"), [(1, 64, 3.5138307), (2, 24, 6.8081244)])
def test_bratu_fold(dimension, cells, fold):
    delta = laplacian(dimension, cells, clamped=True)
    bratu = Flow(
        lambda u, p: delta @ u + p * np.exp(u), lambda u, p: delta + sparse.diags_array(p * np.exp(u)), delta.shape[0]
    )
    _, _, special = follow(bratu, np.zeros(delta.shape[0]), 0.0, 8.0, most_points=22)
    assert special == [("fold", pytest.approx(fold, rel=1e-6))]


def test_hopf_point_of_the_brusselator():
    """The flat mode of its dispersion relation turns unstable at b = 1 + a², with frequency a."""
    delta, a = laplacian(1, 10, clamped=False), 1.5
    size, diag = delta.shape[0], sparse.diags_array

    def rate(x, b):
        u, v = x[:size], x[size:]
        return np.concatenate([delta @ u + a - (b + 1) * u + u * u * v, delta @ v + b * u - u * u * v])

    def jacobian(x, b):
        u, v = x[:size], x[size:]
        return sparse.block_array(
            [[delta + diag(2 * u * v - b - 1), diag(u * u)], [diag(b - 2 * u * v), delta - diag(u * u)]]
        )

    atlas, branch, special = follow(Flow(rate, jacobian, 2 * size), np.repeat([a, 2 / a], size), 2.0, 4.0)
    assert special == [("hopf", pytest.approx(1 + a * a, abs=1e-6))]
    assert next(p for p in branch.points if p.kind).critical.imag == pytest.approx(a, rel=1e-3)
    assert atlas.tracer.parameter(branch.points[-1].state) == 4.0


def pitchfork(dimensions):
    stable = np.append(np.zeros(dimensions), -np.arange(2.0, 30.0))
    bent = stable == 0
    return Flow(
        lambda x, p: (stable + bent * p) * x - x**3,
        lambda x, p: sparse.diags_array(stable + bent * p - 3 * x**2),
        len(stable),
    )


def test_a_pitchfork_met_from_its_side_is_no_fold():
    problem = pitchfork(1)
    _, branch, special = follow(problem, np.eye(len(problem.weights))[0], 1.0, -1.0)
    assert special == [("branch", pytest.approx(0, abs=1e-6))]
    assert branch.points[-1].x[0] == pytest.approx(-1)


def test_switching_follows_both_halves():
    problem = pitchfork(1)
    atlas, trivial, _ = follow(problem, 0 * problem.weights, -1.0, 1.1)
    ends = sorted(side.points[-1].x[0] for _, side in atlas.sides(trivial))
    assert ends == pytest.approx([-(1.1**0.5), 1.1**0.5])


def test_a_double_kernel_gives_all_eight_half_branches():
    problem = pitchfork(2)
    atlas, trivial, _ = follow(problem, 0 * problem.weights, -1.1, 1.0)
    assert [point.multiplicity for point in trivial.points if point.kind] == [2]
    ends = {tuple(np.round(side.points[-1].x[:2], 6) + 0.0) for _, side in atlas.sides(trivial)}
    assert ends == {(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)} - {(0, 0)}


def test_time_grid_is_of_fifth_order():
    errors = []
    for steps in (4, 8):
        grid = TimeGrid(np.linspace(0, 2, steps + 1), discount=0.7)
        derivative = grid.derivative.toarray()
        decay = np.linalg.solve(derivative[:, 1:] + np.eye(len(grid.times)), -derivative[:, 0])
        errors.append(abs(grid.weights @ decay - (1 - np.exp(-3.4)) / 1.7))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


def test_a_steady_costate_stays_steady_on_long_steps():
    grid = TimeGrid.graded(0.01, 900, discount=0.03, growth=3)
    assert closures.endless(grid).adjoint.sum(axis=1) == pytest.approx(0.03, abs=1e-9)


@pytest.mark.parametrize("length", [0.01, 1, 100])
def test_a_step_with_one_shift_differs_from_radau_only_on_quadratics(length):
    grid = TimeGrid(np.array([0.0, length]), discount=0.03)
    block = grid.derivative.toarray()[:, 1:]
    shift = np.linalg.det(block) ** (1 / 3)
    into, out = one_shift(block, shift)
    chained = out @ (shift * (np.eye(3) - np.eye(3, k=-1))) @ into
    for values in (np.ones(3), grid.times):
        assert chained @ values == pytest.approx(block @ values, rel=1e-8)


def test_mumps_gets_more_workspace_when_it_runs_out():
    """A zero diagonal delays pivots beyond what the analysis allowed for."""
    delta = laplacian(2, 20, clamped=True)
    shifted = delta - sparse.diags_array(delta.diagonal() * (1 - 1e-9))
    before = WORK["workspace_retries"]
    with default_options("", {"mat_mumps_icntl_14": 1, "mat_mumps_cntl_1": 0.9, "mat_mumps_icntl_6": 0}):
        solver = factorised(shifted + sparse.random_array(delta.shape, density=1e-3, rng=0))
    b = np.ones(delta.shape[0])
    assert WORK["workspace_retries"] > before
    assert solver.apply(solver.solve(b)) == pytest.approx(b, abs=1e-5)
    solver.close()


def test_gmres_lengthens_a_short_basis_that_stagnates(monkeypatch):
    from fe_harvest.solvers.linear import ksp as linear

    # On a cyclic shift GMRES gains nothing until its basis spans all unknowns.
    size = 30
    monkeypatch.setattr(linear, "_SETTINGS", linear.KrylovSettings(short_basis_numbers=4 * size))
    solver = linear.Krylov(MPI.COMM_SELF, size, lambda x: np.roll(x, 1))
    try:
        assert solver.solve(np.eye(size)[0]) == pytest.approx(np.eye(size)[-1], abs=1e-9)
    finally:
        solver.close()
