"""The spatial side of an age model: nodes with their shares of water, and diffusion among them."""

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.special import ive

from fe_harvest.errors import InputError
from fe_harvest.geometry.hierarchy import MeshHierarchy, MeshNeeds
from fe_harvest.geometry.space import Points, Space
from fe_harvest.model import Model, Species
from fe_harvest.numerics.kernel import evaluate, is_zero
from fe_harvest.numerics.parallel import Array, Comm, Halo, largest
from fe_harvest.numerics.patch import Patch


class Diffusion:
    """exp(−time · mass⁻¹ stiffness), for all ages at once, by a Chebyshev series.

    The exact exponential keeps densities non-negative at any step, which no rational scheme of
    second order does, and the series needs only products with the stiffness matrix.
    """

    def __init__(self, space: Space, stiffness: Any) -> None:
        self.halo, self.volumes = space.halo, space.volumes[:, None]
        self.bound = largest(space.comm, self.halo.sum(abs(stiffness).sum(axis=1)) / space.volumes)
        scale = 4 / max(self.bound, 1e-300) / self.halo.fill(space.volumes)
        owned = np.arange(self.halo.size) < self.halo.owned
        # Twice the operator, shifted so that its spectrum lies in [−1, 1].
        self.doubled = (sparse.diags_array(2.0 * owned) - sparse.diags_array(scale) @ stiffness).tocsr()
        self._dense: dict[float, Array] = {}
        self._small = space.comm.size == 1 and space.size <= 400

    def __call__(self, values: Array, time: float, transposed: bool = False) -> Array:
        """`values` is shaped (owned node, column)."""
        if transposed:
            return self.volumes * self(values / self.volumes, time)
        if not self._small:
            return self._series(values, time)
        if time not in self._dense:
            self._dense[time] = self._series(np.eye(len(values)), time)
        return self._dense[time] @ values

    def _series(self, values: Array, time: float) -> Array:
        reach = time * self.bound / 2
        weights = ive(np.arange(int(8 * np.sqrt(reach)) + 12), reach)
        weights = weights[: max(2, np.count_nonzero(weights > 1e-11))]
        weights[1:] *= 2
        weights /= weights.sum()

        def doubled(term: Array) -> Array:
            return self.halo.sum(self.doubled @ self.halo.fill(term))

        before, term = values, doubled(np.ascontiguousarray(values)) / 2
        result = weights[0] * before + weights[1] * term
        for weight in weights[2:]:
            after = doubled(term)
            after -= before
            before, term = term, after
            result += weight * term
        return result


class Habitat:
    """Without a domain it is one node of unit size, which every rank has for itself."""

    def __init__(self, model: Model, space: Space | None) -> None:
        self.model, self.space = model, space
        if space is None:
            nothing = np.zeros(0, dtype=int)
            self.comm: Comm = MPI.COMM_SELF
            self.halo, self.patch, self.volumes = Halo(self.comm, 1, nothing, nothing), Patch.point(), np.ones(1)
            self.known = model.values_near(self.patch.points, None, axes=1)
            self.shares = {"domain": np.ones(1)}
        else:
            if not space.lumpable:
                raise InputError(
                    "domain.degree: age models take degree 1 on triangles and tetrahedra, "
                    "which keeps densities non-negative"
                )
            self.comm, self.halo, self.patch, self.volumes = space.comm, space.halo, space.patch, space.volumes
            owned = np.arange(space.halo.owned)
            self.known = model.values_at(Points(space, space.x[owned], self.volumes, owned), axes=1)
            self.shares = {part: self._share(space, part) for part in {"domain": "", **model.parts()}}
        self.x = self.patch.points[: self.halo.owned]
        self.diffusions = [self._diffusion(species) for species in model.species]

    def _share(self, space: Space, part: str) -> Array:
        points = space.points(part)
        return self.halo.sum(points.matrix.T @ points.weights) / self.volumes

    def _diffusion(self, species: Species) -> Diffusion | None:
        if self.space is None or is_zero(species.diffusion):
            return None

        def coefficients(points: Points) -> tuple[Array, list[Array]]:
            values = self.model.values_at(points)
            self.model.check(self.comm, values, f"species.{species.name}.diffusion")
            return evaluate(species.diffusion, values), []

        return Diffusion(self.space, self.space.transport(coefficients))

    def diffuse(self, stocks: list[Array], time: float, transposed: bool = False) -> list[Array]:
        return [s if d is None else d(s, time, transposed) for d, s in zip(self.diffusions, stocks, strict=True)]

    def facts(self) -> dict[str, Any]:
        return self.space.facts() if self.space else {}


def hierarchy_for(model: Model, comm: Comm, bytes_per_node: float) -> MeshHierarchy:
    assert model.domain is not None
    return MeshHierarchy(
        comm, model.domain, MeshNeeds(model.parts(), 1, (64, 24, 12), lambda *_: np.inf, bytes_per_node)
    )
