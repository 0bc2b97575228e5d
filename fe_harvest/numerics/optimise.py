"""Maximising within bounds, in a weighted inner product so that meshes do not add iterations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_harvest.errors import SolverError
from fe_harvest.numerics.linear import default_options
from fe_harvest.numerics.parallel import Array, Comm, dot

#: Gives the value, and the gradient divided by the weights.
type Objective = Callable[[Array], tuple[float, Array]]

#: Values come from iterative solves, so smaller differences mean nothing.
_NOISE = 1e-8


@dataclass
class Iterate:
    x: Array
    value: float
    gradient: Array
    #: The weighted norm of the projected gradient step: zero exactly at a stationary point.
    residual: float


@dataclass
class Ascent:
    """Unknowns and value should be of order one, and the weights sum to about one."""

    comm: Comm
    objective: Objective
    weights: Array
    lower: Array
    upper: Array
    tolerance: float
    watch: Callable[[Iterate, int], None] = lambda *_: None
    iterations: int = 0
    best: Iterate = field(init=False)
    _pace: float = 1.0

    def inner(self, a: Array, b: Array) -> float:
        return dot(self.comm, self.weights * a, b)

    def evaluate(self, x: Array) -> Iterate:
        value, gradient = self.objective(x)
        move = np.clip(x + gradient, self.lower, self.upper)
        move -= x
        return Iterate(x, value, gradient, self.inner(move, move) ** 0.5)

    def begin(self, x: Array) -> None:
        self.best = self.evaluate(np.clip(x, self.lower, self.upper))

    @property
    def converged(self) -> bool:
        return self.best.residual <= self.tolerance

    def _accept(self, iterate: Iterate) -> None:
        self.best = iterate
        self.iterations += 1
        self.watch(iterate, self.iterations)

    def spectral_steps(self, count: int, leap: bool) -> None:
        """Projected secant steps of Barzilai and Borwein, which keep only a few vectors.

        With `leap` the first step goes all the way to the bounds, as suits on/off controls.
        """
        pace = 1e6 if leap else self._pace
        for _ in range(count):
            if self.converged:
                return
            here = self.best
            for _ in range(25):
                step = np.clip(
                    here.x + pace * here.gradient,
                    np.maximum(self.lower, here.x - 10),
                    np.minimum(self.upper, here.x + 10),
                )
                step -= here.x
                slope = self.inner(here.gradient, step)
                try:
                    trial = self.evaluate(here.x + step)
                    gain = trial.value - here.value
                    if abs(gain) < _NOISE:
                        # The slopes at both ends tell a gain that is too small to see in the values.
                        gain = (slope + self.inner(trial.gradient, step)) / 2
                    if gain >= 1e-3 * slope:
                        break
                    shrink = np.clip(slope / (2 * (slope - gain)), 0.02, 0.5)
                except SolverError:
                    shrink = 0.2
                pace = shrink * min(pace, self.inner(step, step) / max(slope, 1e-300))
            else:
                return
            bend = slope - self.inner(step, trial.gradient)
            pace = self._pace = min(self.inner(step, step) / bend, 1e6) if bend > 0 else 1e6 if leap else 4 * pace
            self._accept(trial)

    def quasi_newton(self, count: int) -> None:
        """TAO's bound-constrained L-BFGS, on unknowns scaled so that its norm is the weighted one."""
        if self.converged:
            return
        # TAO's first step is 2/|gradient|² long. This scale makes that a step of one.
        stretch, origin = 2 / self.best.residual**2, self.best.value
        root = np.sqrt(stretch * self.weights)
        vectors = [PETSc.Vec().createWithArray(root * a, comm=self.comm) for a in (self.best.x, self.lower, self.upper)]
        for bound in vectors[1:]:
            np.clip(bound.array, PETSc.NINFINITY, PETSc.INFINITY, out=bound.array)
        gradient, latest = vectors[0].duplicate(), [self.best]
        failures: list[BaseException] = []

        def evaluate(_: Any, scaled: Any, out: Any) -> float:
            x = np.clip(scaled.array_r / root, self.lower, self.upper)
            try:
                if not failures:
                    if self.comm.allreduce(not np.allclose(x, latest[0].x, rtol=1e-14, atol=0)):
                        latest[0] = self.evaluate(x)
                    out.array_w[:] = -root * latest[0].gradient
                    return stretch * (origin - latest[0].value)
            except SolverError:
                pass
            except BaseException as error:
                failures.append(error)
            out.array_w[:] = 0
            return np.inf

        def judge(tao: Any) -> None:
            try:
                if latest[0] is not self.best and latest[0].value >= self.best.value - 1e-13:
                    self._accept(latest[0])
            except BaseException as error:
                failures.append(error)
            if self.converged or failures or tao.getIterationNumber() >= count:
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

        tao = PETSc.TAO().create(self.comm)
        try:
            tao.setType("bqnls")
            tao.setObjectiveGradient(evaluate, gradient)
            tao.setVariableBounds((vectors[1], vectors[2]))
            tao.setTolerances(0.0, 0.0, 0.0)
            tao.setConvergenceTest(judge)
            # A diagonal rescaling would undo the weights.
            with default_options("", {"tao_bqnls_mat_lmvm_scale_type": "scalar", "tao_bqnls_mat_lmvm_hist_size": 10}):
                tao.setFromOptions()
            try:
                tao.solve(vectors[0])
            except PETSc.Error:
                if not failures:
                    raise
        finally:
            for owned in (tao, gradient, *vectors):
                owned.destroy()
        if failures:
            raise failures[0]
