"""Maximising within bounds, in a weighted inner product so that meshes do not add iterations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_harvest.errors import SolverError
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, Comm, dot
from fe_harvest.runtime import iteration_log, iterations, journal
from fe_harvest.solvers.linear.callbacks import Callbacks
from fe_harvest.solvers.linear.ksp import countable, default_options

#: Gives the value, and the gradient divided by the weights.
type Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class AscentSettings:
    """The line search of the secant steps, and the noise in the values that it compares."""

    #: Values come from iterative solves, so smaller differences mean nothing.
    noise: float = 1e-8
    #: An iterate of TAO may be lower than the best by this much, through rounding.
    rounding: float = 1e-13
    #: Scaling an iterate and scaling it back changes it by less than this share.
    scaling_error: float = 1e-14
    #: No step is a greater multiple of the gradient than this, or moves an unknown by more than `largest_move`.
    longest_step: float = 1e6
    largest_move: int = 10
    #: By Armijo's condition, a step must gain this share of what the gradient promises.
    sufficient_gain: float = 1e-3
    #: So many lengths are tried.
    backtracks: int = 25
    #: A step is cut to the top of a parabola, but to between this share of itself and `mildest_cut`.
    deepest_cut: float = 0.02
    mildest_cut: float = 0.5
    #: It is cut to this share if the objective could not be computed.
    cut_after_failure: float = 0.2
    #: Where the objective is not concave along a step, the next is so many times as long.
    growth: int = 4


_SETTINGS = AscentSettings()
#: PETSc's code for an argument out of range, with which TAO's line search gives up on a value that rises for ever.
_NO_BRACKET = 63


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
    _length: float = 1.0
    _offer: Callable[[], None] = lambda: None

    def inner(self, a: Array, b: Array) -> float:
        return dot(self.comm, self.weights * a, b)

    def evaluate(self, x: Array) -> Iterate:
        journal.poll(self.comm)
        value, gradient = self.objective(x)
        move = np.clip(x + gradient, self.lower, self.upper)
        move -= x
        return Iterate(x, value, gradient, self.inner(move, move) ** 0.5)

    def begin(self, x: Array) -> None:
        self.best = self.evaluate(np.clip(x, self.lower, self.upper))

    @contextmanager
    def logged(self, method: str, x: Array, facts: dict[str, Any]) -> Iterator[bool]:
        """Enclose the steps of one ascent from `x`, which begins here or goes on from the run's log of iterations.

        The caller's `facts` are kept with each iterate. It yields whether the ascent has ended already.
        """

        def given() -> list[Array | float]:
            self.begin(x)
            bounds = (np.nan_to_num(bound, posinf=0.0, neginf=0.0) for bound in (self.lower, self.upper))
            return [x, self.best.x + self.best.gradient, self.best.value, *bounds]

        def present() -> iteration_log.Iterate:
            return iteration_log.Iterate(self.iterations, {"x": self.best.x}, dict(facts))

        with iterations.logged(self.comm, f"ascent by {method} to {self.tolerance:.6g}", given) as iteration:
            if earlier := iteration.take_earlier():
                iteration.repeat_failure()
                self.iterations = earlier.steps
                facts |= earlier.facts
                self.begin(earlier.arrays["x"])
            elif not hasattr(self, "best"):
                self.begin(x)
            self._offer = partial(iteration.offer, present)
            self._offer()
            yield iteration.has_ended

    @property
    def converged(self) -> bool:
        return self.best.residual <= self.tolerance

    def accept(self, iterate: Iterate) -> None:
        self.best = iterate
        self.iterations += 1
        self._offer()
        self.watch(iterate, self.iterations)

    def spectral_steps(self, count: int, to_bounds: bool) -> None:
        """Take projected secant steps of Barzilai and Borwein, which keep only a few vectors.

        A step is clip(x + length · g) − x, with length = ⟨s, s⟩ / ⟨s, g before − g after⟩ of the step s before it.
        With `to_bounds` the first step goes all the way to the bounds, as suits on/off controls.
        """
        length = _SETTINGS.longest_step if to_bounds else self._length
        for _ in range(count):
            if self.converged:
                return
            here = self.best
            for _ in range(_SETTINGS.backtracks):
                step = np.clip(
                    here.x + length * here.gradient,
                    np.maximum(self.lower, here.x - _SETTINGS.largest_move),
                    np.minimum(self.upper, here.x + _SETTINGS.largest_move),
                )
                step -= here.x
                promised = self.inner(here.gradient, step)
                try:
                    trial = self.evaluate(here.x + step)
                    gain = trial.value - here.value
                    if abs(gain) < _SETTINGS.noise:
                        # The gradients at both ends tell a gain that is too small to see in the values.
                        gain = (promised + self.inner(trial.gradient, step)) / 2
                    if gain >= _SETTINGS.sufficient_gain * promised:
                        break
                    shrink = np.clip(promised / (2 * (promised - gain)), _SETTINGS.deepest_cut, _SETTINGS.mildest_cut)
                except SolverError:
                    shrink = _SETTINGS.cut_after_failure
                length = shrink * min(length, self.inner(step, step) / max(promised, TINY))
            else:
                return
            curvature = promised - self.inner(step, trial.gradient)
            if curvature > 0:
                length = min(self.inner(step, step) / curvature, _SETTINGS.longest_step)
            else:
                length = _SETTINGS.longest_step if to_bounds else _SETTINGS.growth * length
            self._length = length
            self.accept(trial)

    def quasi_newton(self, count: int) -> None:
        """Run TAO's bound-constrained L-BFGS, on unknowns scaled so that its norm is the weighted one."""
        if self.converged:
            return
        countable(self.comm.allreduce(len(self.weights)))
        # TAO's first step is 2/|gradient|² long. This scale makes that a step of one.
        scale = 2 / self.best.residual**2
        origin = self.best.value
        root = np.sqrt(scale * self.weights)
        vectors = [PETSc.Vec().createWithArray(root * a, comm=self.comm) for a in (self.best.x, self.lower, self.upper)]
        for bound in vectors[1:]:
            np.clip(bound.array, PETSc.NINFINITY, PETSc.INFINITY, out=bound.array)
        gradient = vectors[0].duplicate()
        latest = [self.best]
        callbacks = Callbacks(self.comm)

        def evaluate(_: Any, scaled: Any, out: Any) -> float:
            x = np.clip(scaled.array_r / root, self.lower, self.upper)
            with callbacks.catching():
                if callbacks.failure is None:
                    if self.comm.allreduce(not np.allclose(x, latest[0].x, rtol=_SETTINGS.scaling_error, atol=0)):
                        latest[0] = self.evaluate(x)
                    out.array_w[:] = -root * latest[0].gradient
                    return scale * (origin - latest[0].value)
            if isinstance(callbacks.failure, SolverError):
                # The line search backs away from where the objective has no value.
                callbacks.failure = None
            out.array_w[:] = 0
            return np.inf

        def test_convergence(tao: Any) -> None:
            with callbacks.catching():
                if latest[0] is not self.best and latest[0].value >= self.best.value - _SETTINGS.rounding:
                    self.accept(latest[0])
            if self.converged or callbacks.failure or tao.getIterationNumber() >= count:
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

        tao = PETSc.TAO().create(self.comm)
        try:
            tao.setType("bqnls")
            tao.setObjectiveGradient(evaluate, gradient)
            tao.setVariableBounds((vectors[1], vectors[2]))
            tao.setTolerances(0.0, 0.0, 0.0)
            tao.setConvergenceTest(test_convergence)
            # A diagonal rescaling would undo the weights.
            with default_options("", {"tao_bqnls_mat_lmvm_scale_type": "scalar", "tao_bqnls_mat_lmvm_hist_size": 10}):
                tao.setFromOptions()
            try:
                tao.solve(vectors[0])
            except PETSc.Error as error:
                # The best iterate is kept, and the caller sees from its residual whether that is enough.
                if callbacks.failure is None and error.ierr != _NO_BRACKET:
                    raise
        finally:
            for owned in (tao, gradient, *vectors):
                owned.destroy()
        callbacks.raise_failure()
