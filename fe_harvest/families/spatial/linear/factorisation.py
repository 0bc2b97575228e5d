"""A Jacobian assembled and factorised whole.

Newton's steps and a simulation's steps fill the same places of the matrix, so those are sorted and analysed once.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fe_harvest.families.spatial.discrete import pointwise
from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.pointwise import Triplets
from fe_harvest.numerics.parallel import Array, anywhere
from fe_harvest.solvers.linear.block_matrix import BlockPlaces
from fe_harvest.solvers.linear.ksp import Direct, default_options, with_places


@dataclass(frozen=True)
class FactorisationSizes:
    """The numbers of unknowns at which one way to factorise overtakes another."""

    #: Up to this many unknowns PETSc's own LU is faster than MUMPS.
    unpivoted: int = 4000
    #: From here up to `blocked` it is faster still, if it takes each node's unknowns as one dense block.
    unblocked: int = 500
    blocked: int = 40_000


_SETTINGS = FactorisationSizes()
#: MUMPS's number for METIS's nested dissection.
_METIS = 5


class Factorisation(Direct):
    def __init__(self, jacobian: Jacobian) -> None:
        system = jacobian.system
        triplets = list(jacobian.triplets())
        self._problem = system.problem
        self._index = system.packing.index
        self._layout = _layout(triplets)
        rows, columns, self._shapes = pointwise.places(triplets, self._index)
        controls = system.problem.formulation.controls
        dimension = system.space.dimension
        packing = system.packing
        # In a step of the stocks alone the diagonal dominates, so it needs no pivoting.
        is_step = controls == "given" and system.closure.is_one_step and system.comm.size == 1 and dimension < 3
        per_node = packing.shape[1] * packing.shape[2]
        has_only_fields = packing.fields == packing.shape[1]
        is_blocked = (
            is_step
            and has_only_fields
            and not PETSc.Options().hasName("pc_type")
            and _SETTINGS.unblocked < packing.size <= _SETTINGS.blocked
        )
        self._blocks = BlockPlaces(packing.size, per_node, rows, columns) if is_blocked else None
        self.matrix = self._blocks.matrix() if self._blocks else with_places(system.comm, packing.size, rows, columns)
        self._fill(jacobian, triplets)
        pivot = not (is_blocked or (is_step and packing.size <= _SETTINGS.unpivoted))
        options: dict[str, object] = {} if pivot else {"pc_factor_mat_ordering_type": "qmd"}
        if controls == "kept" and dimension > 1 and PETSc.Sys.hasExternalPackage("metis"):
            # The interior-point method takes enough steps to repay nested dissection.
            options["mat_mumps_icntl_7"] = _METIS
        with default_options("", options):
            super().__init__(system.comm, self.matrix, pivot=pivot)

    def is_like(self, jacobian: Jacobian) -> bool:
        """Return whether these are sound factors of a matrix with the same unknowns, and the same way round.

        All ranks must agree, so the numbers of their own nodes and ghosts are left out of it.
        """
        system = jacobian.system
        is_alike = system.problem is self._problem and system.packing.shape[1:] == self._index.shape[1:]
        return is_alike and self._is_transposed == bool(jacobian.original) and not self.has_failed

    def takes(self, jacobian: Jacobian) -> bool:
        """Factorise this Jacobian in the place of the last, if its entries lie in the same places on all ranks."""
        system = jacobian.system
        if system.problem is not self._problem or self.has_failed:
            return False
        triplets = list(jacobian.triplets())
        is_alike = _layout(triplets) == self._layout and np.array_equal(system.packing.index, self._index)
        if anywhere(self.comm, not is_alike):
            return False
        self._fill(jacobian, triplets)
        return self.refactorise()

    def _fill(self, jacobian: Jacobian, triplets: list[Triplets]) -> None:
        values = np.empty(sum(rows * columns for rows, columns in self._shapes))
        self._is_transposed = bool(jacobian.original)
        first = 0
        packing = jacobian.system.packing
        for each, (rows, columns) in zip(triplets, self._shapes, strict=True):
            block = values[first : (first := first + rows * columns)].reshape(rows, columns)
            # The equation of a value that holds for several times is the mean of theirs.
            np.multiply(each.values, packing.time_shares[each.key[0], each.times[0]], out=block)
        if self._blocks:
            self._blocks.fill(self.matrix, values)
        else:
            self.matrix.setValuesCOO(values)
        right, left = self.matrix.createVecs()
        left.array_w[:], right.array_w[:] = jacobian.system.packed_factors
        self.matrix.diagonalScale(left, right)
        left.destroy()
        right.destroy()


def _layout(triplets: list[Triplets]) -> list[object]:
    """Return how the entries lie. On one problem, a block's nodes follow from its key and their number."""

    def listed(times: Array | slice) -> list[int] | None:
        return None if isinstance(times, slice) else times.tolist()

    return [(each.key, len(each.rows), *map(listed, each.times)) for each in triplets]
