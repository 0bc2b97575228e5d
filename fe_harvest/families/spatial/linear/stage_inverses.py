"""How the matrix of one stage of a sweep is inverted: by factors, or by one cycle of multigrid."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.spaces.vertices import from_vertices
from fe_harvest.numerics.parallel import Array, anywhere, total
from fe_harvest.solvers.linear.ksp import Direct, from_rows
from fe_harvest.solvers.linear.preconditioners import Multigrid, Schwarz, WithExactRows, subdomain


@dataclass(frozen=True)
class StageCosts:
    """What the solvers of a stage cost, by which one of them is chosen."""

    #: The most unknowns that are factorised on a rank, in 0, 1, 2 and 3 dimensions.
    factorised: tuple[int, ...] = (10**9, 10**7, 200_000, 15_000)
    #: In parallel a V-cycle beats MUMPS at any size. But the ranks' own factors take half its time if a disturbance
    #: decays within their overlap, which is this many cells.
    overlap: int = 8
    #: The overlap may be more, up to this share of a subdomain's width.
    widest_overlap: float = 0.2
    #: Beyond so many unknowns on a rank, factors are saved by symmetry and by leaving them incomplete. Symmetric
    #: matrices of a degree above 1, whose factors fill most, go to multigrid beyond so many on all ranks together.
    lean_factors: int = 10_000
    #: Incomplete factors serve in a step so short that transport is on average below this many times the mass.
    mass_dominates: float = 15.0
    #: A cell is thin if it is over this many times as long as high. At most the share `most_thin` count as such.
    thin: float = 3.0
    most_thin: float = 0.1


_SETTINGS = StageCosts()
#: On each space, by the number of unknowns.
_SUBDOMAINS = WeakKeyDictionary[Space, dict[int, Array]]()


class StageInverse(Protocol):
    def solve(self, b: Array) -> Array: ...
    def close(self) -> None: ...


class StageInverses:
    """Makes the solvers of one problem's stages. Close it to free what they share."""

    def __init__(self, problem: DiscreteProblem, is_symmetric: bool) -> None:
        self._problem = problem
        self._is_symmetric = is_symmetric
        #: From the elements of degree 1, by the number of fields at a node.
        self._interpolations: dict[int, Any] = {}

    def of(self, matrix: Any, shift: float) -> StageInverse:
        """Return the solver of a matrix that holds the mass `shift` times. It takes over the matrix."""
        problem = self._problem
        space = problem.space
        comm = problem.comm
        size = matrix.getSize()[0]
        limit = PETSc.Options().getInt("harvest_factorised_limit", _SETTINGS.factorised[space.dimension])
        if space.dimension < 2 and size <= limit:
            return Direct(comm, matrix, "sweep_", pivot=False)
        if PETSc.Options().hasName("sweep_pc_type"):
            return Multigrid(comm, matrix, "sweep_", space.dimension)
        overlap = _overlap(problem)
        is_large = space.dimension == 2 and size > _SETTINGS.lean_factors * comm.size
        suits_multigrid = space.dimension == 2 and space.degree > 1 and self._is_symmetric
        is_chosen = PETSc.Options().hasName("harvest_factorised_limit")
        prefers_multigrid = suits_multigrid and size > _SETTINGS.lean_factors and not is_chosen
        if size > limit * comm.size or overlap is None or prefers_multigrid:
            return self._multigrid(matrix, size // space.size)
        known = _SUBDOMAINS.setdefault(space, {})
        if size not in known:
            known[size] = subdomain(matrix, overlap)
        incomplete = is_large and _nodal_stiffness(problem) < _SETTINGS.mass_dominates * float(shift)
        return Schwarz(matrix, "sweep_sub_", known[size], is_large and self._is_symmetric, incomplete)

    def _multigrid(self, matrix: Any, fields: int) -> StageInverse:
        """Smoothing node by node fails along thin cells, which every real shore has. Their nodes are solved exactly."""
        space = self._problem.space
        cycle = Multigrid(space.comm, matrix, "sweep_", space.dimension, self._interpolation(fields))
        if not anywhere(space.comm, len(self._thin_nodes) > 0):
            return cycle
        return WithExactRows(cycle, (self._thin_nodes[:, None] * fields + np.arange(fields)).ravel())

    @functools.cached_property
    def _thin_nodes(self) -> Array:
        """The owned nodes of thin cells, in a plane under elements of a degree above 1."""
        space = self._problem.space
        is_thin = np.zeros(space.halo.size)
        if space.dimension == 2 and space.degree > 1 and len(space.cells):
            ratios = space.tagged.aspect_ratios()
            least = max(_SETTINGS.thin, np.quantile(ratios, 1 - _SETTINGS.most_thin))
            is_thin[space.dofs[ratios > least]] = 1
        return np.flatnonzero(space.halo.sum(is_thin))

    def _interpolation(self, fields: int) -> Any:
        space = self._problem.space
        if space.degree > 1 and fields not in self._interpolations:
            rows, vertices = from_vertices(space)
            of_all_fields = sparse.kron(rows, sparse.eye_array(fields), "csr")
            self._interpolations[fields] = from_rows(space.comm, of_all_fields, vertices * fields, fields)
        return self._interpolations.get(fields)

    def close(self) -> None:
        for matrix in self._interpolations.values():
            matrix.destroy()
        self._interpolations.clear()


def _overlap(problem: DiscreteProblem) -> int | None:
    """Return the layers of cells by which the ranks' subdomains must overlap, if that is affordable."""
    space = problem.space
    if space.comm.size == 1:
        return 0
    reach = _reach(problem) if space.dimension == 2 else math.inf
    widest = _SETTINGS.widest_overlap * math.sqrt(space.size / space.comm.size) / space.degree
    return max(_SETTINGS.overlap, math.ceil(reach)) if reach <= max(_SETTINGS.overlap, widest) else None


def _reach(problem: DiscreteProblem) -> float:
    """Return over how many cells a disturbance of a stock decays in two dimensions: √(diffusion / rate) / cell size."""
    if problem.fluxes or any(species.flow for species in problem.model.species):
        return math.inf
    # Each node's diagonal entry is about four times the diffusion.
    stiffness = max(total(problem.comm, transport.diagonal().sum()) for transport in problem.transports) / 4
    return math.sqrt(stiffness / (problem.rate * problem.space.measure())) / problem.space.degree


def _nodal_stiffness(problem: DiscreteProblem) -> float:
    """Return the mean rate at which a node exchanges its stock with its neighbours.

    It is infinite where terms are not constant.
    """
    if problem.fluxes:
        return math.inf
    space = problem.space
    diagonals = space.halo.sum(np.max([abs(transport.diagonal()) for transport in problem.transports], axis=0))
    return float(total(problem.comm, np.sum(diagonals / space.halo.sum(space.mass.diagonal()))) / space.size)
