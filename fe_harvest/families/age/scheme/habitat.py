"""The spatial side of an age model: nodes with their shares of water, and the species' movement among them."""

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age.scheme.movement import Movement, moves
from fe_harvest.families.assembly.coefficients import check_edges
from fe_harvest.geometry.hierarchy import BytesPerNode, MeshHierarchy, MeshNeeds
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array, Comm, Halo
from fe_harvest.numerics.patch import Patch
from fe_harvest.problem.outcome import Summary

#: Cells along the longest side of a shape in 1, 2 and 3 dimensions, unless the case gives a size.
_DEFAULT_CELLS = (64, 24, 12)


class Habitat:
    """Without a domain it is one node of unit size, which every rank has for itself."""

    def __init__(self, model: Model, space: Space | None) -> None:
        self.model = model
        self.space = space
        #: For each part, its measure at each node over the node's volume.
        self.shares: dict[str, Array]
        if space is None:
            nothing = np.zeros(0, dtype=int)
            self.comm: Comm = MPI.COMM_SELF
            self.halo = Halo(self.comm, 1, nothing, nothing)
            self.patch = Patch.point()
            self.volumes = np.ones(1)
            self.known = model.values_near(self.patch.points, None, axes=1)
            self.shares = {"domain": np.ones(1)}
        else:
            if not space.lumpable:
                raise InputError(
                    "domain.degree: age models take degree 1 on triangles and tetrahedra, "
                    "which keeps densities non-negative"
                )
            check_edges(model, space)
            self.comm = space.comm
            self.halo = space.halo
            self.patch = space.patch
            self.volumes = space.volumes
            owned = np.arange(space.halo.owned)
            self.known = model.values_at(Points(space, space.x[owned], self.volumes, owned), axes=1)
            parts = dict.fromkeys(["domain", *model.parts()])
            self.shares = {part: space.nodal_weights(space.points(part)) / self.volumes for part in parts}
        self.x = self.patch.points[: self.halo.owned]
        self.movements = [
            Movement(model, s, space, self.shares) if space and (moves(s) or s.fixed or s.outflow) else None
            for s in model.species
        ]

    def facts(self) -> Summary:
        return dict(self.space.facts()) if self.space else {}


def hierarchy_for(model: Model, comm: Comm, bytes_per_node: float) -> MeshHierarchy:
    assert model.domain is not None
    memory = BytesPerNode(bytes_per_node, bytes_per_node)
    needs = MeshNeeds(model.parts(), 1, _DEFAULT_CELLS, lambda *_: np.inf, memory, simplex_degree=1)
    return MeshHierarchy(comm, model.domain, needs)
