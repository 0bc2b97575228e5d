"""A spatial model as the source of its dynamics on each mesh."""

import functools

from mpi4py import MPI

from fe_harvest.families.assembly.simulator import ContinuousSimulator
from fe_harvest.families.spatial.batches.dynamics import SpatialDynamics
from fe_harvest.families.spatial.batches.well_mixed import WellMixedDynamics
from fe_harvest.families.spatial.discrete.magnitudes import magnitudes
from fe_harvest.families.spatial.discrete.meshes import PATH_BYTES, Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem, check_parts
from fe_harvest.families.spatial.equations.formulation import Formulation
from fe_harvest.geometry.crs import Projection
from fe_harvest.problem.dynamics import Drive


class SpatialSimulator(ContinuousSimulator):
    @functools.cached_property
    def _meshes(self) -> Meshes:
        return Meshes(self.model, self.comm, PATH_BYTES)

    @functools.cached_property
    def _copies(self) -> Meshes:
        return Meshes(self.model, MPI.COMM_SELF, PATH_BYTES) if self.comm.size > 1 else self._meshes

    @property
    def _levels(self) -> Meshes:
        """The meshes that are counted. The ranks may be too many for the coarsest, unless they have the user's own."""
        return self._meshes if self.model.domain and self.model.domain.mesh is not None else self._copies

    def mesh_sizes(self) -> list[int]:
        return [self._meshes.space(level, nodal=True).size for level in range(self._meshes.count(nodal=True))]

    def projection(self) -> Projection | None:
        return self._meshes.first_nodal().projection

    def dynamics(
        self, drive: Drive, periods: int, mesh: int = -1, halvings: int = 0, copies: bool = False
    ) -> SpatialDynamics:
        # Copies are counted from the finest, since many ranks leave out coarse meshes.
        below = (self._meshes.count(nodal=True) - 1 - mesh) if mesh >= 0 else -1 - mesh
        meshes = self._levels if copies else self._meshes
        space = meshes.space(max(meshes.count(nodal=True) - 1 - below, 0), nodal=True)
        check_parts(self.model, space)
        sizes = magnitudes(self.model, space)
        model = self.with_policy(drive.policy)
        lowered = Formulation(
            model, space.dimension, space.degree, "given", sizes.exhaustible, drive.policy, (), drive.inputs
        )
        kind = SpatialDynamics if space.dimension else WellMixedDynamics
        return kind(DiscreteProblem(model, space, lowered, like=sizes), drive, periods, halvings)
