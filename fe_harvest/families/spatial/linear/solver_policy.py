"""The one place that chooses how a Jacobian is inverted. Limits by dimension are for 0, 1, 2 and 3."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.linear.coarse_correction import CoarseCorrection
from fe_harvest.families.spatial.linear.factorisation import Factorisation
from fe_harvest.families.spatial.linear.sweeps import Sweeps
from fe_harvest.families.spatial.linear.time_lines import TimeLineMultigrid
from fe_harvest.numerics.parallel import Array, dot
from fe_harvest.solvers.linear.ksp import Krylov, Linear

_ANY = 10**9
#: The most unknowns that are factorised whole: at one time, on a path, and on a path with kept controls.
_DIRECT_STEADY = (_ANY, 10**7, 100_000, 20_000)
_DIRECT_PATH = (_ANY, 8000, 2000, 2000)
_DIRECT_KEPT = (_ANY, 15_000, 6000, 6000)
#: At one time, if there are many right sides, as for eigenvalues.
_DIRECT_REUSED = (_ANY, 10**7, 600_000, 40_000)
#: The most for which a factorisation is tried after GMRES has failed.
_DIRECT_RESCUE = (_ANY, 10**6, 200_000, 60_000)


@dataclass(frozen=True)
class SolverCosts:
    """What the linear solvers cost, by which one of them is chosen."""

    #: In one dimension, factorising so many unknowns costs as much as `patience_in_a_line` cycles of multigrid.
    cheap_in_a_line: int = 100_000
    patience_in_a_line: int = 8
    #: New factors cost about so many refinements with earlier ones.
    refinements: int = 4
    #: The factors of one step's three stages cost about this many times those of one time.
    step_cost: int = 4
    #: Beyond this many times the factors of a path fill so fast that the limit falls with the cube.
    short_path: int = 60


_SETTINGS = SolverCosts()


@dataclass
class SolverPolicy:
    """Small systems are factorised. Large ones go to GMRES, with sweeps in time if the controls are eliminated or
    given, and else with multigrid. Systems that share a policy share its sweeps, and the analysis of their matrix.
    Close it to free them.
    """

    #: The sweeps are frozen about the last time of this Jacobian, or else of the first that needs them.
    about: Jacobian | None = None
    #: Whether a whole path may be factorised when GMRES fails. It is so slow that shorter steps are tried first.
    last_resort: bool = False
    #: The most GMRES iterations before giving up.
    patience: int = 120
    #: If not, each Jacobian gets sweeps about itself, as states that lie far apart need.
    shares_sweeps: bool = True
    #: Whether each Jacobian will be inverted many times.
    solves_often: bool = False
    #: Whether every Jacobian is factorised, however large.
    factorises: bool = False
    #: Solves for the smooth part of each right side, and leaves the rest to the sweeps.
    coarse: CoarseCorrection | None = None
    _sweeps: Sweeps | None = None
    _spare: Factorisation | None = None
    _gmres_failed: bool = False

    @property
    def effort(self) -> str:
        """The settings that decide whether it gives up on a Jacobian."""
        return f"patience {self.patience}" + ", with a last resort" * self.last_resort

    def solver(self, jacobian: Jacobian) -> Linear:
        system = jacobian.system
        # A user who names a preconditioner needs a matrix for it.
        if self.factorises or self._gmres_failed or PETSc.Options().hasName("pc_type") or self._is_small(jacobian):
            return self._factorised(jacobian)
        krylov = partial(Krylov, system.comm, system.packing.size, jacobian.apply, max_iterations=self.patience)
        if system.problem.formulation.controls == "kept":
            multigrid = TimeLineMultigrid(jacobian)
            is_cheap = system.space.dimension == 1 and _unknowns(jacobian) <= _SETTINGS.cheap_in_a_line
            patience = _SETTINGS.patience_in_a_line if is_cheap else self.patience
            return krylov(multigrid.cycle, max_iterations=patience, release=multigrid.close, is_strong=True)
        self._sweeps = self._sweeps or Sweeps(self.about or jacobian.original or jacobian)
        inverse = self._sweeps.inverse(system.closure, jacobian.pointwise, bool(jacobian.original))

        def sweeps(flat: Array) -> Array:
            return system.pack(inverse(system.unweigh(flat)))

        if self.coarse:
            return krylov(partial(self.coarse.followed_by, sweeps, jacobian), is_strong=True)
        return krylov(sweeps)

    def solved_by_earlier_factors(self, jacobian: Jacobian, b: Array, rtol: float) -> Array | None:
        """Return the solution by iterative refinement with the factors of an earlier step, if that converges fast.

        Without a barrier Jacobians change little from step to step. A solve costs far less than factors in a plane, or
        along a line with many times.
        """
        system = jacobian.system
        dimension = system.space.dimension
        is_dear = dimension > 1 or (dimension == 1 and len(system.closure.steps) > 1)
        has_barrier = system.problem.formulation.controls == "kept"
        spare = self._spare
        if has_barrier or not (is_dear and spare and spare.is_like(jacobian)):
            return None
        x = np.zeros_like(b)
        residual = b
        size = first = np.sqrt(dot(system.comm, b, b))
        for left in reversed(range(_SETTINGS.refinements)):
            x += spare.solve(residual)
            residual = b - jacobian.apply(x)
            before = size
            size = np.sqrt(dot(system.comm, residual, residual))
            if size <= rtol * first:
                return x
            if not size * (size / before) ** left <= rtol * first:
                break
        return None

    def _is_small(self, jacobian: Jacobian) -> bool:
        system = jacobian.system
        dimension = system.space.dimension
        times = len(system.closure.times)
        blocks = system.problem.blocks
        # Neither preconditioner knows a map of effort that holds for all time.
        if not dimension or any(b.varies_in_space and not (b.is_field or b.is_pointwise) for b in blocks):
            return True
        if len(system.closure.steps) == 1:
            limit: float = (_DIRECT_REUSED if self.solves_often else _DIRECT_STEADY)[dimension]
            if times > 1:
                limit /= _SETTINGS.step_cost
        elif system.problem.formulation.controls == "kept":
            limit = _DIRECT_KEPT[dimension]
        else:
            limit = _DIRECT_PATH[dimension] * min(1.0, (_SETTINGS.short_path / times) ** 3)
        return bool(_unknowns(jacobian) <= PETSc.Options().getInt("harvest_direct_limit", int(limit)))

    def rescue(self, jacobian: Jacobian, failed: Linear) -> Linear | None:
        """Put a factorisation in the place of GMRES, now and from now on, if that can be afforded."""
        system = jacobian.system
        permitted = len(system.closure.steps) == 1 or system.space.dimension == 1 or self.last_resort
        if (
            not isinstance(failed, Krylov)
            or not permitted
            or _unknowns(jacobian) > _DIRECT_RESCUE[system.space.dimension]
        ):
            return None
        self._gmres_failed = True
        return self._factorised(jacobian)

    def _factorised(self, jacobian: Jacobian) -> Factorisation:
        if (spare := self._spare) and spare.takes(jacobian):
            self._spare = None
            return spare
        self._drop_spare()
        return Factorisation(jacobian)

    def release(self, solver: Linear) -> None:
        """A factorisation is kept for the next Jacobian, and any other solver is closed."""
        if isinstance(solver, Factorisation):
            self._drop_spare()
            self._spare = solver
        else:
            solver.close()
        if not self.shares_sweeps:
            self._drop_sweeps()

    def close(self) -> None:
        self._drop_spare()
        self._drop_sweeps()

    def _drop_spare(self) -> None:
        if self._spare:
            self._spare.close()
        self._spare = None

    def _drop_sweeps(self) -> None:
        if self._sweeps:
            self._sweeps.close()
        self._sweeps = None


def _unknowns(jacobian: Jacobian) -> int:
    system = jacobian.system
    return system.space.size * system.packing.fields * len(system.closure.times)
