"""A species that climbs the gradient of a total, which the stocks themselves change.

Between two nodes with the stiffness k, the flux from i to j is k χ (wⱼ − wᵢ) times the harmonic mean of their
densities. That is of second order, and vanishes with the density that it drains. So it can be written as a rate for
each fish, which the scheme takes as it takes a mortality, and which keeps the stock non-negative.
"""

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
import ufl
from autograd.extend import defvjp, primitive
from scipy import sparse

from fe_harvest.families.assembly.coefficients import transport_matrix
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model, Species
from fe_harvest.numerics.kernel import ZERO, Numbers
from fe_harvest.numerics.parallel import Array, Halo
from fe_harvest.solvers.linear.exponential import RowMatrix, owned_rows

_DIFFUSING = Species("@diffusing", ZERO, ufl.as_ufl(1.0))


@dataclass(frozen=True, eq=False)
class _Gathering:
    """A sparse matrix that acts along the nodes of (step, node, age). With a halo its columns include the ghosts."""

    matrix: Any
    halo: Halo | None = None

    def __call__(self, values: Array, transposed: bool = False) -> Array:
        columns = values.swapaxes(0, 1).reshape(values.shape[1], -1)
        if transposed:
            product = self.matrix.T @ columns
            product = self.halo.sum(product) if self.halo else product
        else:
            product = self.matrix @ (self.halo.fill(columns) if self.halo else columns)
        return np.asarray(product.reshape(len(product), len(values), values.shape[2]).swapaxes(0, 1))


@primitive
def _gathered(values: Array, gathering: _Gathering) -> Array:
    return gathering(values)


defvjp(_gathered, lambda _, values, gathering: lambda g: gathering(g, transposed=True))


class Climbing:
    """The links between each owned node and its neighbours."""

    def __init__(self, model: Model, space: Space) -> None:
        bare = Model((_DIFFUSING,), (), {}, {}, {}, model.domain, None, None)
        stiffness = RowMatrix.of(space.halo, owned_rows(space.halo, transport_matrix(bare, _DIFFUSING, space)[0]))
        links = stiffness.rows.tocoo()
        is_link = links.row != links.col
        here = links.row[is_link]
        self._nodes = space.halo.owned
        self._here = _Gathering(sparse.eye_array(self._nodes, format="csr")[here])
        self._there = _Gathering(
            sparse.eye_array(stiffness.halo.size, format="csr")[links.col[is_link]], stiffness.halo
        )
        self._summed = _Gathering(sparse.csr_array(self._here.matrix.T * (-links.data[is_link] / space.volumes[here])))

    def rate(self, stock: Numbers, total: Numbers, strength: Numbers, trace: float) -> Numbers:
        """Return the net rate at which the fish of each node leave it."""

        def at_both_ends(values: Numbers) -> tuple[Numbers, Numbers]:
            values = values + np.zeros((1, self._nodes, 1))
            return _gathered(values, self._here), _gathered(values, self._there)

        own, other = at_both_ends(anp.maximum(stock, trace))
        low, high = at_both_ends(total)
        return _gathered(sum(at_both_ends(strength)) * (high - low) * other / (own + other), self._summed)
