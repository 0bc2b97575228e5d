"""The two-grid preconditioner of a path on a fine mesh.

Sweeps nearly invert the Jacobian J on errors that vary quickly in space. They are slow on the smooth ones, in which
stocks and costates answer each other. Those are left to the Jacobian of the same plan on the first mesh:

    x = P J₀⁻¹ Pᵀ b,   x ← x + sweeps (b − J x),

where P interpolates from that mesh. Each rank has the first mesh whole, and solves on it for itself.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.solvers.linear.ksp import Map


class CoarseCorrection:
    def __init__(self, coarse: Space, solve: Callable[[Array], Array], fine: Space) -> None:
        """`solve` applies J₀⁻¹ roughly to rows on the `coarse` space, which lies on one rank."""
        self._solve = solve
        self._has_failed = False
        nodes, weights, _ = coarse.patch.locate(fine.x[: fine.halo.owned])
        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        self._interpolation = sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(nodes), coarse.size))

    def followed_by(self, sweeps: Map, jacobian: Jacobian, b: Array) -> Array:
        """Return about J⁻¹ b for packed unknowns."""
        system = jacobian.system
        coarse = self._solved(total(system.comm, multiply(self._interpolation.T, system.unweigh(b))))

        def smooth_part() -> Array:
            return system.pack(multiply(self._interpolation, coarse))

        # On a large mesh each copy of a path counts, so the smooth part is made twice and not kept.
        residual = jacobian.apply(smooth_part())
        x = sweeps(np.subtract(b, residual, out=residual))
        x += smooth_part()
        return x

    def _solved(self, rows: Array) -> Array:
        """A rank whose solve fails goes on without it, since it cannot tell the others and the sweeps may do alone."""
        if not self._has_failed:
            try:
                return self._solve(rows)
            except SolverError:
                self._has_failed = True
        return np.zeros_like(rows)
