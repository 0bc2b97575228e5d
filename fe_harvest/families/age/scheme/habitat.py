"""The spatial side of an age model: nodes with their shares of water, and the species' movement among them."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age.scheme.movement import moves
from fe_harvest.families.age.scheme.movement_classes import Movement
from fe_harvest.families.age.scheme.taxis import Climbing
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
        self.movements: list[Movement | None] = []
        for species in model.species:
            known = replace(
                species, taxis={name: each for name, each in species.taxis.items() if name in model.measured}
            )
            is_moved = moves(known) or species.fixed or species.outflow
            self.movements.append(Movement(model, known, space, self.shares) if space and is_moved else None)
        climbs = any(name in model.totals for species in model.species for name in species.taxis)
        if climbs and space and space.degree > 1:
            raise InputError("domain.degree: with taxis an age model takes degree 1, which keeps it non-negative")
        self.climbing = Climbing(model, space) if space and climbs else None

    def fished_shore(self, species: str) -> Array | None:
        """Return as a column the measure at each node of the edges at which controls take it, if there are any."""
        space = self.space
        edges = [c.on for c in self.model.controls if space and species in c.removal and space.is_boundary(c.on)]
        return np.max([self.shares[edge] for edge in edges], axis=0)[:, None] if edges else None

    def facts(self) -> Summary:
        return dict(self.space.facts()) if self.space else {}


def hierarchy_for(model: Model, comm: Comm, bytes_per_node: float) -> MeshHierarchy:
    assert model.domain is not None
    memory = BytesPerNode(bytes_per_node, bytes_per_node)
    needs = MeshNeeds(model.parts(), 1, _DEFAULT_CELLS, lambda *_: np.inf, memory, simplex_degree=1)
    return MeshHierarchy(comm, model.domain, needs)
