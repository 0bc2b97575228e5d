"""Nonlinear solves by PETSc SNES, for problems stated on NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_harvest.errors import SolverError
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, Comm, anywhere, dot
from fe_harvest.runtime import iterations, journal
from fe_harvest.runtime.iteration_log import Iterate
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.callbacks import Callbacks
from fe_harvest.solvers.linear.ksp import Linear, Map, Shell, countable, reason_name, shell_matrix

#: From an iterate and where Newton's step would take it, to where it may go.
type Limit = Callable[[Array, Array], Array]

#: Is shown each iterate, with the number of its step and the norm of its residual.
type Watch = Callable[[Array, int, float], None]

#: A linear solve aims at Newton's tolerance if it would otherwise end within this factor of that aim.
_WITHIN_REACH = 30.0


@dataclass(frozen=True)
class NewtonSettings:
    """When Newton's method ends, and how exactly it solves for its steps."""

    #: The norm of the residual at a root.
    tolerance: float = 1e-10
    most_steps: int = 25
    #: The method has stalled once two steps together lower the residual by less than this share.
    least_progress: float = 1e-3
    #: Without a line search it has stalled once so many steps have not lowered the residual.
    rising_steps: int = 4
    #: The loosest relative accuracy of a linear solve.
    forcing: float = 1e-2
    #: The prefix of its PETSc options.
    prefix: str = ""
    #: The method also ends at this share of the first residual.
    reduction: float = 0.0
    #: Whether it takes a step even from a start that meets the tolerance.
    always_steps: bool = False

    def hasty(self) -> "NewtonSettings":
        """Return settings that give up as soon as the method crawls, for a caller with something better to try."""
        return replace(self, least_progress=0.1)


class _Newton:
    """Lets SNES take its steps from a `Linear`, asking only for the accuracy it can use."""

    def __init__(
        self, comm: Comm, linearise: Callable[[Array], Linear], settings: NewtonSettings, limit: Limit | None
    ) -> None:
        self.comm = comm
        self.linearise = linearise
        self.settings = settings
        self.limit = limit
        #: The steps so far, with those of an earlier attempt at the run.
        self.count = 0
        self.after_each: Callable[[], None] = lambda: None
        self.norms: list[float] = []
        self.linear: Linear | None = None
        self.at = np.empty(0)
        self.norm = 1.0
        #: The residual that the latest step was solved for, and this rank's sum of that step's squares.
        self._solved: tuple[Array, float] | None = None

    def update(self, snes: Any, x: Any, *_: Any) -> None:
        self.close()
        self.at = np.array(x.array_r)
        self.norm = snes.getFunctionNorm()

    def step(self, residual: Array) -> Array:
        journal.poll()
        journal.show(f"Newton step {len(self.norms)}, residual {self.norm:.1e}")
        self.norms.append(self.norm)
        if self._has_stalled():
            raise SolverError(f"SNES stalled after {len(self.norms) - 1} steps, at a residual of {self.norm:.1e}")
        WORK["newton_steps"] += 1
        self.linear = self.linearise(self.at)
        if not self.limit:
            # On a large mesh each copy of a path counts.
            self.at = np.empty(0)
        step = self.linear.solve(residual, self._linear_accuracy())
        if self.limit:
            return np.asarray(self.at - self.limit(self.at, self.at - step))
        self._solved = (residual, _squares(step))
        return step

    def _linear_accuracy(self) -> float:
        """Return the share of the residual that the linear solve may leave."""
        settings = self.settings
        wanted = min(settings.forcing, 10 * self.norm)
        enough = 0.3 * settings.tolerance / max(self.norm, TINY)
        # A little more work on this step saves a whole further one.
        if wanted < _WITHIN_REACH * enough:
            wanted = enough
        return float(np.clip(wanted, 1e-6, 0.1))

    def _has_stalled(self) -> bool:
        """Without a line search the residual may rise for a while."""
        if self.limit:
            return len(self.norms) - 1 - int(np.argmin(self.norms)) > self.settings.rising_steps
        return len(self.norms) > 2 and self.norm > (1 - self.settings.least_progress) * self.norms[-3]

    def apply(self, x: Array) -> Array:
        """The line search asks for the image of the step, which is the residual as nearly as a slope needs."""
        assert self.linear is not None
        if self._solved and not anywhere(self.comm, _squares(x) != self._solved[1]):
            return self._solved[0]
        return self.linear.apply(x)

    def close(self) -> None:
        if self.linear is not None:
            self.linear.close()
        self.linear = None
        self._solved = None


def _squares(x: Array) -> float:
    return float(np.einsum("i,i", x, x))


def newton(
    comm: Comm,
    residual: Map,
    linearise: Callable[[Array], Linear],
    start: Array,
    settings: NewtonSettings,
    watch: Watch | None = None,
    limit: Limit | None = None,
    linear_method: str = "",
) -> tuple[Array, int]:
    """Return a root and the number of steps to it. A `limit` takes the place of the line search.

    `linear_method` tells a second try from the first, if they differ only in how they solve for their steps.
    """
    x = _vector(comm, start)
    # On a large mesh each copy of a path counts.
    del start
    first = _FirstResidual(residual)
    method = f"Newton, {settings}, {linear_method}, {'limited' if limit else 'with a line search'}"

    def given() -> list[Array]:
        # With the last entry, residuals count as alike if they differ by less than the tolerance.
        padding = settings.tolerance / iterations.SAME_FOR_AN_ITERATE
        return [np.array(x.array_r), np.append(first.ahead(x), padding)]

    def present() -> Iterate:
        arrays = {"x": np.array(x.array_r)} if steps.count else {}
        return Iterate(steps.count, arrays, {"norms": steps.norms[: steps.count]})

    try:
        # SNES's own relative tolerance would count from where a resumed solve goes on.
        reduced = settings.reduction * first.norm(comm, x) if settings.reduction else 0.0
        steps = _Newton(comm, linearise, replace(settings, tolerance=max(settings.tolerance, reduced)), limit)
        with iterations.logged(comm, method, given) as iteration:
            if earlier := iteration.take_earlier():
                steps.count = earlier.steps
                steps.norms = list(earlier.facts["norms"])
                WORK["recalled_steps"] += earlier.steps
                iteration.repeat_failure()
                if earlier.steps:
                    x.array_w[:] = earlier.arrays["x"]
                    first = _FirstResidual(residual)
                del earlier
            steps.after_each = partial(iteration.offer, present)
            steps.after_each()
            _with_steps(comm, first, steps, x, watch)
        return np.array(x.array_r), steps.count
    finally:
        x.destroy()


@dataclass
class _FirstResidual:
    """A residual whose value at the start may be asked for ahead, and is then not computed twice."""

    residual: Map
    _at_start: Array | None = None

    def ahead(self, start: Any) -> Array:
        if self._at_start is None:
            with np.errstate(all="ignore"):
                self._at_start = self.residual(np.array(start.array_r))
        return self._at_start

    def norm(self, comm: Comm, start: Any) -> float:
        """Return its norm at the start, or 0 if that is not finite."""
        residual = self.ahead(start)
        squares = dot(comm, residual, residual)
        return float(np.sqrt(squares)) if np.isfinite(squares) else 0.0

    def __call__(self, x: Array) -> Array:
        found = self.residual(x) if self._at_start is None else self._at_start
        self._at_start = None
        return found


def _with_steps(comm: Comm, residual: Map, steps: _Newton, x: Any, watch: Watch | None) -> None:
    """Let SNES move the vector `x` to a root by these steps."""
    settings = steps.settings
    callbacks = Callbacks(comm)
    snes = PETSc.SNES().create(comm)
    jacobian = shell_matrix(comm, x.getLocalSize(), steps.apply, callbacks)
    before = steps.count

    def monitor(_: Any, step: int, norm: float) -> None:
        steps.count = before + step
        steps.after_each()
        if watch:
            with callbacks.catching():
                watch(np.array(x.array_r), steps.count, norm)

    try:
        snes.setOptionsPrefix(settings.prefix)
        snes.setType("newtonls")
        snes.setForceIteration(settings.always_steps and not before)
        snes.setJacobian(steps.update, jacobian)
        if steps.limit:
            snes.getLineSearch().setType("none")
        ksp = snes.getKSP()
        # The KSP that users' options reach is the one inside each `Linear`.
        ksp.setOptionsPrefix("newton_shell_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(steps.step, callbacks))
        snes.setMonitor(monitor)
        _run(snes, residual, x, settings.tolerance, max(settings.most_steps - before, 1), callbacks)
    finally:
        steps.close()
        snes.destroy()
        jacobian.destroy()


def fixed_point(comm: Comm, update: Map, start: Array, tolerance: float, max_steps: int, prefix: str) -> Array:
    """Iterate a contraction until it moves its argument by less than `tolerance`."""
    snes = PETSc.SNES().create(comm)
    x = _vector(comm, start)
    try:
        snes.setOptionsPrefix(prefix)
        snes.setType("nrichardson")
        snes.getLineSearch().setType("none")
        _run(snes, lambda at: at - update(at), x, tolerance, max_steps, Callbacks(comm))
        return np.array(x.array_r)
    finally:
        snes.destroy()
        x.destroy()


def _vector(comm: Comm, values: Array) -> Any:
    vector = PETSc.Vec().createMPI((len(values), countable(comm.allreduce(len(values)))), comm=comm)
    vector.array_w[:] = values
    return vector


def _run(snes: Any, residual: Map, x: Any, tolerance: float, max_steps: int, callbacks: Callbacks) -> None:
    """Move the vector `x` to a root."""
    f = x.duplicate()
    try:
        snes.setFunction(lambda _, at, out: callbacks.run(residual, at, out), f)
        # A short step is no sign of a root, so only the residual ends the iteration.
        snes.setTolerances(atol=tolerance, rtol=0.0, stol=0.0, max_it=max_steps)
        snes.setFromOptions()
        with np.errstate(all="ignore"):
            snes.solve(None, x)
        callbacks.raise_failure()
        code = snes.getConvergedReason()
        steps = snes.getIterationNumber()
        if code <= 0:
            raise SolverError(
                f"SNES stopped with {reason_name(PETSc.SNES.ConvergedReason, code)} after "
                f"{steps} steps, at a residual of {snes.getFunctionNorm():.1e}"
            )
    finally:
        f.destroy()
