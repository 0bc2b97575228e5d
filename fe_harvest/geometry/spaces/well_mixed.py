"""The space of a well-mixed stock: one node of unit size, which every rank has for itself."""

from typing import cast

from mpi4py import MPI

import numpy as np

from fe_harvest.geometry.spaces.points import Points
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.numerics.parallel import Array, Halo
from fe_harvest.numerics.patch import Patch
from fe_harvest.problem.summaries import MeshFacts


class WellMixed(Space):
    def __init__(self) -> None:
        self.comm = MPI.COMM_SELF
        self.dimension = 0
        self.degree = 1
        self.size = 1
        self.halo = Halo(self.comm, 1, np.zeros(0, dtype=int), np.zeros(0, dtype=int))
        self.patch = Patch.point()
        self.x = self.patch.points
        self.projection = None
        self.functions = None
        self.lumpable = self.lumped = self.smooth = True
        self.is_simplex = False
        self._points = {"domain": Points(cast(Space, self), self.x, np.ones(1), np.zeros(1, dtype=int))}
        self._measures = {}

    def is_boundary(self, name: str) -> bool:
        return False

    def outlines(self, parts: dict[str, str]) -> dict[str, Array]:
        return {}

    def facts(self) -> MeshFacts:
        return {"dimension": 0, "nodes": 1}
