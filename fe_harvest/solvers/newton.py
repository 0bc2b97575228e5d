"""Nonlinear solves by PETSc SNES, for problems stated on NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.runtime import journal
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.callbacks import Callbacks
from fe_harvest.solvers.linear.ksp import Linear, Map, Shell, countable, reason_name, shell_matrix

#: From an iterate and where Newton's step would take it, to where it may go.
type Limit = Callable[[Array, Array], Array]

#: Is shown each iterate, with the number of its step and the norm of its residual.
type Watch = Callable[[Array, int, float], None]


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

    def hasty(self) -> "NewtonSettings":
        """Return settings that give up as soon as the method crawls, for a caller with something better to try."""
        return replace(self, least_progress=0.1)


class _Newton:
    """Lets SNES take its steps from a `Linear`, asking only for the accuracy it can use."""

    def __init__(self, linearise: Callable[[Array], Linear], settings: NewtonSettings, limit: Limit | None) -> None:
        self.linearise = linearise
        self.settings = settings
        self.limit = limit
        self.norms: list[float] = []
        self.linear: Linear | None = None
        self.at = np.empty(0)
        self.norm = 1.0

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
        wanted = max(min(self.settings.forcing, 10 * self.norm), 0.3 * self.settings.tolerance / self.norm, 1e-6)
        if not self.limit:
            # On a large mesh each copy of a path counts.
            self.at = np.empty(0)
        step = self.linear.solve(residual, min(wanted, 0.1))
        return self.at - self.limit(self.at, self.at - step) if self.limit else step

    def _has_stalled(self) -> bool:
        """Without a line search the residual may rise for a while."""
        if self.limit:
            return len(self.norms) - 1 - int(np.argmin(self.norms)) > self.settings.rising_steps
        return len(self.norms) > 2 and self.norm > (1 - self.settings.least_progress) * self.norms[-3]

    def apply(self, x: Array) -> Array:
        assert self.linear is not None
        return self.linear.apply(x)

    def close(self) -> None:
        if self.linear is not None:
            self.linear.close()
        self.linear = None


def newton(
    comm: Comm,
    residual: Map,
    linearise: Callable[[Array], Linear],
    start: Array,
    settings: NewtonSettings,
    watch: Watch | None = None,
    limit: Limit | None = None,
) -> tuple[Array, int]:
    """Return a root and the number of steps to it. A `limit` takes the place of the line search."""
    callbacks = Callbacks(comm)
    steps = _Newton(linearise, settings, limit)
    snes = PETSc.SNES().create(comm)
    jacobian = shell_matrix(comm, len(start), steps.apply, callbacks)
    try:
        snes.setOptionsPrefix(settings.prefix)
        snes.setType("newtonls")
        snes.setJacobian(steps.update, jacobian)
        if limit:
            snes.getLineSearch().setType("none")
        ksp = snes.getKSP()
        # The KSP that users' options reach is the one inside each `Linear`.
        ksp.setOptionsPrefix("newton_shell_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(steps.step, callbacks))
        if watch:
            snes.setMonitor(lambda s, step, norm: _watch(watch, s, step, norm, callbacks))
        x = _vector(comm, start)
        # On a large mesh each copy of a path counts.
        del start
        return _run(snes, residual, x, settings.tolerance, settings.most_steps, callbacks)
    finally:
        steps.close()
        snes.destroy()
        jacobian.destroy()


def fixed_point(comm: Comm, update: Map, start: Array, tolerance: float, max_steps: int, prefix: str) -> Array:
    """Iterate a contraction until it moves its argument by less than `tolerance`."""
    snes = PETSc.SNES().create(comm)
    try:
        snes.setOptionsPrefix(prefix)
        snes.setType("nrichardson")
        snes.getLineSearch().setType("none")
        return _run(snes, lambda x: x - update(x), _vector(comm, start), tolerance, max_steps, Callbacks(comm))[0]
    finally:
        snes.destroy()


def _watch(watch: Watch, snes: Any, step: int, norm: float, calls: Callbacks) -> None:
    with calls.catching():
        watch(np.array(snes.getSolution().array_r), step, norm)


def _vector(comm: Comm, values: Array) -> Any:
    vector = PETSc.Vec().createMPI((len(values), countable(comm.allreduce(len(values)))), comm=comm)
    vector.array_w[:] = values
    return vector


def _run(snes: Any, residual: Map, x: Any, tolerance: float, max_steps: int, callbacks: Callbacks) -> tuple[Array, int]:
    """Iterate from the vector `x`, which this takes over."""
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
        return np.array(x.array_r), steps
    finally:
        x.destroy()
        f.destroy()
