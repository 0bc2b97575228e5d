"""The two-grid preconditioner of a path on a fine mesh.

Sweeps nearly invert the Jacobian J on errors that vary quickly in space. They are slow on the smooth ones, in which
stocks and costates answer each other. Those are left to the Jacobian of the same plan on the first mesh:

    x = P J₀⁻¹ Pᵀ b,   x ← x + sweeps (b − J x),

where P interpolates from that mesh. If each rank has the first mesh whole, it solves on it for itself.
"""

from collections.abc import Callable

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.geometry.spaces.interpolation import interpolation
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.solvers.linear.ksp import Map


class CoarseCorrection:
    def __init__(self, coarse: Space, solve: Callable[[Array], Array], fine: Space) -> None:
        """`solve` applies J₀⁻¹ roughly to rows on the `coarse` space."""
        self._solve = solve
        self._has_failed = False
        self._is_copy = coarse.comm.size < fine.comm.size
        self._interpolation, self._halo = interpolation(coarse, fine.x[: fine.halo.owned])

    def followed_by(self, sweeps: Map, jacobian: Jacobian, b: Array) -> Array:
        """Return about J⁻¹ b for packed unknowns."""
        system = jacobian.system
        rows = self._halo.sum(multiply(self._interpolation.T, system.unweigh(b)))
        coarse = self._halo.fill(self._solved(total(system.comm, rows) if self._is_copy else rows))

        def smooth_part() -> Array:
            return system.pack(multiply(self._interpolation, coarse))

        # On a large mesh each copy of a path counts, so the smooth part is made twice and not kept.
        residual = jacobian.apply(smooth_part())
        x = sweeps(np.subtract(b, residual, out=residual))
        x += smooth_part()
        return x

    def _solved(self, rows: Array) -> Array:
        """After a failure the sweeps go on alone. On a copy that is one rank's affair, which cannot tell the others."""
        if not self._has_failed:
            try:
                return self._solve(rows)
            except SolverError:
                self._has_failed = True
        return np.zeros_like(rows)
