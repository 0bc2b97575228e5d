"""The small numerical parts that save work give what closed forms give."""

from mpi4py import MPI

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import make_vjp

from fe_harvest.numerics.tracing import PartialPullback
from fe_harvest.solvers.bfgs import damped_bfgs
from fe_harvest.solvers.linear.ksp import differenced
from fe_harvest.solvers.newton import NewtonSettings, newton


def test_a_partial_pullback_gives_the_derivatives_in_its_inputs_alone():
    x, y, unused, weights = np.random.default_rng(0).random((4, 5))
    found = []

    def traced(inputs):
        a, b, c = (inputs[i] for i in range(3))
        output = anp.sin(a) * anp.exp(b) + a[::-1] * a + b
        found.extend([PartialPullback(output, [a, c]), PartialPullback(anp.exp(b), [a]), PartialPullback(y, [a])])
        return output

    make_vjp(traced)([x, y, unused])
    by_x = weights * (np.cos(x) * np.exp(y) + x[::-1]) + (weights * x)[::-1]
    for _ in range(2):
        assert found[0](weights) == [pytest.approx(by_x), pytest.approx(np.zeros(5))]
    assert not np.any([each(weights) for each in found[1:]])


def test_updates_along_conjugate_steps_recover_a_quadratic():
    root = np.random.default_rng(1).random((4, 4))
    hessian = root @ root.T + np.eye(4)
    steps = np.linalg.inv(np.linalg.cholesky(hessian))
    assert damped_bfgs(np.eye(4), [(step, hessian @ step) for step in steps]) == pytest.approx(hessian)


def test_an_update_against_the_curvature_keeps_the_hessian_convex():
    step = np.array([1.0, 0.0])
    assert damped_bfgs(np.eye(2), [(step, -step)]) == pytest.approx(np.diag([0.2, 1.0]))


@pytest.mark.parametrize(("reduction", "steps"), [(0.0, 6), (0.1, 2)])
def test_newtons_method_may_end_at_a_share_of_the_first_residual(reduction, steps):
    # Heron's iterates for the root of 2 from 4 have the residuals 14, 3.06, 0.46, 0.022, 6e-5, 4e-10 and 0.
    def residual(x):
        return x**2 - 2

    def linearise(x):
        return differenced(MPI.COMM_SELF, residual, x, "")

    settings = NewtonSettings(1e-11, reduction=reduction)
    root, count = newton(MPI.COMM_SELF, residual, linearise, np.array([4.0]), settings)
    assert count == steps and abs(residual(root[0])) <= max(1e-11, 14 * reduction)
