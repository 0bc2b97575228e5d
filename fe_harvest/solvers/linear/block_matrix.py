"""A matrix of small dense blocks on one rank, filled again and again from entries that lie in the same places."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_harvest.numerics.parallel import Array


class BlockPlaces:
    """What PETSc's `setPreallocationCOO` does for plain matrices. Entries that repeat are summed."""

    def __init__(self, size: int, block: int, rows: Array, columns: Array) -> None:
        self._size = size
        self._block = block
        count = size // block
        pairs, number = np.unique(rows // block * count + columns // block, return_inverse=True)
        self._starts = np.searchsorted(pairs, np.arange(count + 1) * count).astype(PETSc.IntType)
        self._columns = (pairs % count).astype(PETSc.IntType)
        self._places = (number * block + rows % block) * block + columns % block

    def matrix(self) -> Any:
        lengths = np.diff(self._starts)
        return PETSc.Mat().createBAIJ((self._size, self._size), self._block, nnz=lengths, comm=PETSc.COMM_SELF)

    def fill(self, matrix: Any, values: Array) -> None:
        summed = np.bincount(self._places, values, len(self._columns) * self._block**2)
        matrix.setValuesBlockedCSR(self._starts, self._columns, summed)
        matrix.assemble()
