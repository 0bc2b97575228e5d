"""Where a mesh spoils the value of an age model.

With the stock n, its shadow price λ, the transport matrix K and the interpolant I on the coarser mesh, the
costate-weighted residual of transport is

    ∬ e^(−ρt) (λ − I λ) · K (n − I n) da dt.
"""

import numpy as np

from fe_harvest.families.age.functionals.optimum import recorded
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.geometry.meshing.local_refinement import Nesting
from fe_harvest.geometry.meshing.marking import NodalErrors
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.parallel import Array, largest

#: The residual is sampled at so many time steps.
_SAMPLED_STEPS = 12


def nodal_errors(path: Trajectory, controls: list[Array], nesting: Nesting) -> NodalErrors:
    scheme = path.scheme
    fine = nesting.fine
    spans = np.array_split(np.arange(len(path.times)), min(_SAMPLED_STEPS, len(path.times)))
    fields = recorded(path, controls, np.array([span[len(span) // 2] for span in spans])).fields
    weights = np.outer([path.step_weights[span].sum() for span in spans], scheme.age_rule(1.0).weights).ravel()
    owned = fine.halo.owned

    def detail_of(name: str) -> tuple[Array, float]:
        """Return the detail, shaped (owned node, step and age), and the size of the whole field."""
        values = fields[name].swapaxes(0, 1).reshape(scheme.nodes, len(weights))
        return nesting.detail(fine.halo.fill(values))[:owned], largest(scheme.comm, abs(values)) + TINY

    residual = np.zeros(owned)
    squares = np.zeros(owned)
    for name, passages in zip(scheme.names, scheme.passages, strict=True):
        stock, stock_size = detail_of(f"stock_{name}")
        price, price_size = detail_of(f"shadow_price_{name}")
        squares += ((stock / stock_size) ** 2 + (price / price_size) ** 2) @ weights
        if passages:
            middle = passages.of_ages(path.horizon / 2, scheme.step, is_long_run=False)
            transports = (transport for transport, _ in middle.classes)
            residual += np.max([abs(price * (each.stiffness @ stock)) @ weights for each in transports], axis=0)
    return NodalErrors(residual, squares)
