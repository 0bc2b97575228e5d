"""Solving with the Jacobian of an optimality system, and Newton's method for a system without inequalities."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.numerics.parallel import Array, dot
from fe_harvest.runtime import iterations
from fe_harvest.runtime.resources import return_free_memory
from fe_harvest.solvers.linear.ksp import Linear
from fe_harvest.solvers.newton import Limit, NewtonSettings, Watch, newton

#: The relative residual of a linear solve is never asked to be below this.
_FINEST = 1e-13
#: Beyond so many unknowns on a rank, memory counts for more than the time that it takes to get it again.
_LARGE = 1_000_000


class InvertibleJacobian(Jacobian):
    """A Jacobian with the solver that a `SolverPolicy` chooses for it. Close it to free that solver."""

    def __init__(
        self,
        system: OptimalitySystem,
        unknowns: Array,
        diagonal: dict[int, Array] | None = None,
        policy: SolverPolicy | None = None,
        levels: Sequence[int] = (),
    ) -> None:
        super().__init__(system, unknowns, diagonal, levels)
        self.policy = policy or SolverPolicy()
        self._owns_policy = policy is None
        self._solver: Linear | None = None

    def solve(self, b: Array, rtol: float = 1e-10) -> Array:
        """Solve for packed unknowns. If GMRES fails, a factorisation takes over where that can be afforded."""
        comm = self.system.comm

        def given() -> list[Array]:
            return [b, self.apply(iterations.probe(comm, len(b)))]

        method = f"a linear solve to {rtol:.3g}"
        return iterations.recalled(comm, method, given, lambda: [self._solved(b, rtol)], accuracy=rtol)[0]

    def _solved(self, b: Array, rtol: float) -> Array:
        if self._solver is None:
            if (refined := self.policy.solved_by_earlier_factors(self, b, rtol)) is not None:
                return refined
            self._solver = self._prepared()
        try:
            return np.asarray(self._solver.solve(b, rtol))
        except SolverError:
            rescue = self.policy.rescue(self, self._solver)
            if rescue is None:
                raise
        self._solver.close()
        self._solver = rescue
        return rescue.solve(b)

    def _prepared(self) -> Linear:
        return self.policy.solver(self)

    def step(self, rows: Array, accuracy: float) -> Array:
        """Return the change of all unknowns, pointwise ones too, that takes the residual `rows` down to this norm."""
        system = self.system
        rows = -rows
        for column, pivot, below, _ in self.eliminations:
            for row, entry in below.items():
                rows[:, row] -= entry * rows[:, column] / pivot
        flat = system.weigh(rows)
        # On a large mesh each copy of a path counts, and only these rows are needed again.
        own = {each.column: rows[:, each.column].copy() for each in self.eliminations}
        del rows
        size = np.sqrt(dot(system.comm, flat, flat))
        step = system.unpack(self.solve(flat, float(np.clip(accuracy / max(size, 1e-300), _FINEST, 0.1))))
        for column, pivot, _, beside in reversed(self.eliminations):
            step[:, column] = -(own[column] + sum(entry * step[:, j] for j, entry in beside.items())) / pivot
        return step

    def release_solver(self) -> None:
        """Free the solver. The Jacobian can still be applied."""
        if self._solver is not None:
            self.policy.release(self._solver)
        self._solver = None

    def close(self) -> None:
        self.release_solver()
        if self._owns_policy:
            self.policy.close()


class _InvertedOnce(InvertibleJacobian):
    """The Jacobian of one Newton step, which frees GMRES's basis before the line search needs memory."""

    def _prepared(self) -> Linear:
        solver = super()._prepared()
        # Only the set-up of sweeps reads them, and on a large mesh each copy of a path counts.
        self.unknowns = np.empty(0)
        return solver

    def solve(self, b: Array, rtol: float = 1e-10) -> Array:
        if len(b) > _LARGE:
            return_free_memory()
        try:
            return super().solve(b, rtol)
        finally:
            self.release_solver()


def linearised(system: OptimalitySystem, flat: Array, policy: SolverPolicy | None = None) -> InvertibleJacobian:
    """Return the Jacobian at these packed unknowns."""
    return InvertibleJacobian(system, system.unpack(flat), policy=policy)


def root_of(
    system: OptimalitySystem,
    guess: Array,
    settings: NewtonSettings,
    policy: SolverPolicy | None = None,
    watch: Watch | None = None,
    limit: Limit | None = None,
) -> Array:
    """Solve a system without inequalities by SNES. `watch` and `limit` see packed unknowns."""
    settings = replace(settings, tolerance=max(settings.tolerance, system.rounding))
    with closing(SolverPolicy(shares_sweeps=False)) as own:

        def linearise(flat: Array) -> Linear:
            return _InvertedOnce(system, system.unpack(flat), policy=policy or own)

        effort = (policy or own).effort
        root, _ = newton(system.comm, system.residual, linearise, system.pack(guess), settings, watch, limit, effort)
    return system.unpack(root)
