"""Linear solvers on PETSc KSP, with NumPy arrays going in and out.

Defaults are set before `setFromOptions`, so that PETSC_OPTIONS overrides them.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_harvest.errors import InputError, SolverError
from fe_harvest.numerics.parallel import Array, Comm, Halo, anywhere
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.callbacks import Callbacks

type Map = Callable[[Array], Array]

#: PETSc is told of blocks of unknowns up to this size, which helps its multigrid.
_LARGEST_BLOCK = 8
#: Up to this many unknowns MUMPS orders by minimum fill, since nested dissection costs more than it saves.
_QUICK_ORDERING = 50_000
#: MUMPS's number for that ordering.
_MINIMUM_FILL = 2


@dataclass(frozen=True)
class KrylovSettings:
    """How much memory GMRES may take."""

    #: Up to this many unknowns it keeps the preconditioned vectors too, which saves work in each solve.
    flexible: int = 1_000_000
    #: It restarts before its basis holds this many numbers on a rank, but not before `least_restart` iterations.
    basis_numbers: int = 125_000_000
    least_restart: int = 4
    #: A good preconditioner needs no long basis, so this many first cycles keep to `short_basis_numbers`.
    short_cycles: int = 5
    short_basis_numbers: int = 12_500_000
    #: The length of those cycles under a strong preconditioner.
    conjugate_residuals: int = 2


_SETTINGS = KrylovSettings()
_MUMPS_OUT_OF_WORKSPACE = {-8, -9, -11, -14, -15, -17, -20}


class Linear(Protocol):
    """An operator that can be applied and inverted."""

    def apply(self, x: Array) -> Array: ...
    def solve(self, b: Array, rtol: float = ...) -> Array: ...
    def close(self) -> None: ...


def reason_name(reasons: type, code: int) -> str:
    names = [name for name, value in vars(reasons).items() if value == code and name.isupper()]
    return names[0] if names else str(code)


@contextmanager
def default_options(prefix: str, defaults: dict[str, Any]) -> Iterator[None]:
    """Set, for the block, those PETSc options that the user has not."""
    options = PETSc.Options(prefix or None)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


class Shell:
    """The Python context of a matrix-free Mat or PC."""

    def __init__(self, function: Map, callbacks: Callbacks) -> None:
        self.function = function
        self.callbacks = callbacks

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self.callbacks.run(self.function, x, y)

    apply = mult


def countable(count: int, what: str = "unknowns") -> int:
    """Return `count`, if PETSc's indices reach so far. Beyond that they would wrap around."""
    limits = np.iinfo(PETSc.IntType)
    if count > limits.max:
        raise InputError(
            f"a system has {count:.3g} {what}, more than the {limits.bits}-bit indices of this PETSc can count. "
            "Raise domain.size, or use a DOLFINx whose PETSc was configured --with-64-bit-indices"
        )
    return count


def shell_matrix(comm: Comm, size: int, function: Map, callbacks: Callbacks) -> Any:
    sizes = (size, countable(comm.allreduce(size)))
    matrix = PETSc.Mat().createPython((sizes, sizes), Shell(function, callbacks), comm=comm)
    matrix.setUp()
    return matrix


def assemble(halo: Halo, local: Any, block: int) -> Any:
    """Sum each rank's SciPy matrix over its owned and ghost nodes, `block` unknowns a node."""
    index = (halo.global_index[:, None] * block + np.arange(block)).ravel()
    entries = local.tocoo()
    return from_triplets(halo.comm, halo.owned * block, index[entries.row], index[entries.col], entries.data, block)


def from_triplets(comm: Comm, size: int, rows: Array, columns: Array, values: Array, block: int = 1) -> Any:
    """Return the square matrix with `size` rows on this rank that sums all ranks' entries, given by global index."""
    if comm.size > 1:
        # SciPy sums the entries that repeat faster than PETSc.
        first = np.int64(rows.min() if len(rows) else 0)
        summed = sparse.csr_array((values, (rows - first, columns))).tocoo() if len(rows) else sparse.coo_array((1, 1))
        matrix = with_places(comm, size, first + summed.row, summed.col, block)
        matrix.setValuesCOO(summed.data)
        # A copy lacks the places for filling it again, which take twice the memory of its entries.
        lean = _empty(comm, size, summed.nnz, block)
        lean.setPreallocationCSR(matrix.getValuesCSR())
        matrix.destroy()
        return lean
    # SciPy sorts the entries faster than PETSc.
    matrix = _empty(comm, size, len(values), block)
    summed = sparse.csr_array((values, (rows, columns)), (size, size))
    summed.sum_duplicates()
    matrix.setPreallocationCSR((summed.indptr.astype(PETSc.IntType), summed.indices.astype(PETSc.IntType), summed.data))
    return matrix


def from_rows(comm: Comm, rows: Any, columns: int, block: int = 1) -> Any:
    """Return the matrix of which this rank has these SciPy rows, and owns so many columns."""
    rows.sort_indices()
    entries = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((rows.shape[0], None), (columns, None))
    return PETSc.Mat().createAIJ(sizes, block if block <= _LARGEST_BLOCK else 1, csr=entries, comm=comm)


def with_places(comm: Comm, size: int, rows: Array, columns: Array, block: int = 1) -> Any:
    """Return a matrix like that of `from_triplets`, for `setValuesCOO` to fill as often as needed.

    Negative indices are left out.
    """
    matrix = _empty(comm, size, len(rows), block)
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix


def _empty(comm: Comm, size: int, entries: int, block: int) -> Any:
    countable(comm.allreduce(entries, max), "matrix entries on one rank")
    sizes = (size, countable(comm.allreduce(size)))
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes((sizes,) * 2, bsize=block if block <= _LARGEST_BLOCK else 1)
    matrix.setType("aij")
    return matrix


def negative_eigenvalues(comm: Comm, matrix: Any) -> int:
    """Count the negative pivots of the LDLᵀ factors of a symmetric matrix (Sylvester's law), and destroy it."""
    pc = PETSc.PC().create(comm)
    try:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factors = pc.getFactorMatrix()
        # ScaLAPACK would hide the last pivots, and a saddle-point matrix delays many.
        factors.setMumpsIcntl(13, 1)
        factors.setMumpsIcntl(14, 400)
        pc.setUp()
        if (code := factors.getMumpsInfog(1)) < 0:
            raise SolverError(f"the Hessian could not be factorised (MUMPS error {code})")
        return int(factors.getMumpsInfog(12))
    finally:
        pc.destroy()
        matrix.destroy()


class KspSolver:
    """A `Linear` that takes over `matrix`."""

    def __init__(self, comm: Comm, matrix: Any, prefix: str) -> None:
        self.comm = comm
        self.matrix = matrix
        self.callbacks = Callbacks(comm)
        self._create_ksp(prefix)

    def _create_ksp(self, prefix: str) -> None:
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(self.matrix)

    @functools.cached_property
    def _vectors(self) -> tuple[Any, Any]:
        """A solution and a right side, for solvers that are called too often to make them each time."""
        x, b = self.matrix.createVecs()
        return x, b

    def apply(self, x: Array) -> Array:
        source, image = self._vectors
        source.array_w[:] = x
        self.matrix.mult(source, image)
        self.callbacks.raise_failure()
        return np.array(image.array_r)

    def solve(self, b: Array, rtol: float = 1e-10) -> Array:
        x, right = self._vectors
        right.array_w[:] = b
        self._solve(right, x)
        return np.array(x.array_r)

    def _solve(self, b: Any, x: Any) -> None:
        self.ksp.solve(b, x)
        self.callbacks.raise_failure()
        code = self.ksp.getConvergedReason()
        if code < 0:
            raise SolverError(f"a linear solve failed ({reason_name(PETSc.KSP.ConvergedReason, code)})")

    def close(self) -> None:
        for owned in (self.ksp, self.matrix, *vars(self).pop("_vectors", ())):
            owned.destroy()


class Direct(KspSolver):
    """An LU factorisation, which takes over `matrix`."""

    def __init__(self, comm: Comm, matrix: Any, prefix: str = "", pivot: bool = True) -> None:
        super().__init__(comm, matrix, prefix)
        WORK["factorisations"] += 1
        # PETSc's own LU solves much faster than MUMPS, but is serial and does not pivot.
        package = "mumps" if pivot or comm.size > 1 else "petsc"
        options = PETSc.Options(prefix or None)
        relaxation = "mat_mumps_icntl_14"
        if self._factorise(package):
            return
        users = options.getString(relaxation, "")
        for extra_percent in (100, 400, 1600, 6400):
            WORK["workspace_retries"] += 1
            self.ksp.destroy()
            self._create_ksp(prefix)
            options[relaxation] = extra_percent
            if self._factorise(package):
                break
        options.setValue(relaxation, users) if users else options.delValue(relaxation)

    def _factorise(self, package: str) -> bool:
        """Return False if MUMPS ran out of workspace."""
        self.ksp.setType("preonly")
        self.ksp.setTolerances(rtol=1e-11)
        pc = self.ksp.getPC()
        pc.setType("lu")
        pc.setFactorSolverType(package)
        is_small = package == "mumps" and self.matrix.getSize()[0] <= _QUICK_ORDERING
        with default_options(
            self.ksp.getOptionsPrefix() or "", {"mat_mumps_icntl_7": _MINIMUM_FILL} if is_small else {}
        ):
            self.ksp.setFromOptions()
            self.ksp.setUp()
        return self._had_workspace()

    def solve_transposed(self, b: Array) -> Array:
        x, right = self._vectors
        right.array_w[:] = b
        self.ksp.solveTranspose(right, x)
        if self.ksp.getConvergedReason() < 0:
            raise SolverError("a transposed linear solve failed")
        return np.array(x.array_r)

    def refactorise(self) -> bool:
        """Factorise after the matrix's values have changed.

        Return False if that failed; the solver is then of no use.
        """
        WORK["factorisations"] += 1
        self.ksp.getPC().setUp()
        return self._had_workspace() and not self.has_failed

    @property
    def has_failed(self) -> bool:
        return anywhere(self.comm, self.ksp.getPC().getFailedReason())

    def _had_workspace(self) -> bool:
        pc = self.ksp.getPC()
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return True
        return not anywhere(self.comm, pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_WORKSPACE)


class Krylov(KspSolver):
    """GMRES on a matrix-free operator, preconditioned from the right."""

    def __init__(
        self,
        comm: Comm,
        size: int,
        apply: Map,
        precondition: Map | None = None,
        prefix: str = "",
        restart: int = 60,
        max_iterations: int = 300,
        release: Callable[[], None] | None = None,
        is_strong: bool = False,
    ) -> None:
        """`release` frees what the preconditioner holds, when this solver is closed.

        A preconditioner that `is_strong` gains about a digit each time, and may be an iterative solve itself. Its short
        cycles are those of the generalised conjugate residual method, which needs half the vectors of flexible GMRES.
        """
        callbacks = Callbacks(comm)
        self._release = release
        super().__init__(comm, shell_matrix(comm, size, apply, callbacks), prefix)
        self.callbacks = callbacks
        unknowns = max(self.matrix.getSize()[0], 1)
        self._type = "fgmres" if precondition and (unknowns <= _SETTINGS.flexible or is_strong) else "gmres"
        self._short, self._long = (
            min(restart, max(numbers * comm.size // unknowns, _SETTINGS.least_restart))
            for numbers in (_SETTINGS.short_basis_numbers, _SETTINGS.basis_numbers)
        )
        options = PETSc.Options(prefix)
        if options.hasName("ksp_gmres_restart"):
            self._long = self._short
        elif is_strong and _SETTINGS.short_cycles * _SETTINGS.conjugate_residuals < max_iterations:
            self._short = _SETTINGS.conjugate_residuals
        self.ksp.setType("gcr" if self._short < self._long and is_strong else self._type)
        self.ksp.setGMRESRestart(self._short)
        self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self.ksp.setTolerances(max_it=max_iterations)
        pc = self.ksp.getPC()
        pc.setType("python" if precondition else "none")
        if precondition:
            pc.setPythonContext(Shell(precondition, callbacks))
        with default_options(prefix, {"ksp_gcr_restart": self._short} if is_strong else {}):
            self.ksp.setFromOptions()
        if options.hasName("ksp_type"):
            self._type = self.ksp.getType()
        self._user_sets_tolerance = options.hasName("ksp_rtol")

    def solve(self, b: Array, rtol: float = 1e-10) -> Array:
        if not self._user_sets_tolerance:
            self.ksp.setTolerances(rtol=rtol)
        WORK["krylov_solves"] += 1
        # On a large mesh each copy of a path counts, so PETSc works on these arrays themselves.
        x = np.zeros(len(b))
        sizes = self.matrix.getSizes()[0]
        arrays = (np.ascontiguousarray(b, dtype=float), x)
        vectors = [PETSc.Vec().createWithArray(array, sizes, comm=self.comm) for array in arrays]
        try:
            self._in_cycles(*vectors)
        finally:
            for vector in vectors:
                vector.destroy()
        return x

    def _in_cycles(self, b: Any, x: Any) -> None:
        most = self.ksp.getTolerances()[3]
        if self._short < self._long and _SETTINGS.short_cycles * self._short < most:
            with suppress(SolverError):
                self._iterate(b, x, _SETTINGS.short_cycles * self._short)
                return
            self.ksp.setInitialGuessNonzero(self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)
            self.ksp.setType(self._type)
            self.ksp.setGMRESRestart(self._long)
            self._short = self._long
        self._iterate(b, x, most)

    def _iterate(self, b: Any, x: Any, iterations: int) -> None:
        most = self.ksp.getTolerances()[3]
        self.ksp.setTolerances(max_it=iterations)
        try:
            self._solve(b, x)
        finally:
            WORK["krylov_iterations"] += self.ksp.getIterationNumber()
            self.ksp.setTolerances(max_it=most)
            self.ksp.setInitialGuessNonzero(False)

    def close(self) -> None:
        super().close()
        if self._release:
            self._release()


def differenced(comm: Comm, function: Map, x: Array, prefix: str) -> Krylov:
    """Return the Jacobian of `function` at `x` by forward differences, for well-scaled unknowns."""
    x = x.copy()
    base = function(x)
    reach = 1e-7 * (1 + comm.allreduce(float(x @ x)) ** 0.5)

    def apply(direction: Array) -> Array:
        step = reach / max(comm.allreduce(float(direction @ direction)) ** 0.5, 1e-200)
        return (function(x + step * direction) - base) / step

    return Krylov(comm, len(x), apply, prefix=prefix, restart=150)
