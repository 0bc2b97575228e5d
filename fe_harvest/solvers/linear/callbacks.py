"""Python functions that PETSc calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.runtime import journal
from fe_harvest.runtime.failures import Caught, abort_unless_shared


class Callbacks:
    """Keeps Python exceptions from unwinding through PETSc, which would leak and print them."""

    def __init__(self, comm: Comm, after_failure: float = np.nan) -> None:
        """`after_failure` fills all results from then on. PETSc's solvers end at a NaN."""
        self.comm = comm
        self._after_failure = after_failure
        self.failure: BaseException | None = None

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._keep(error)

    def _keep(self, error: BaseException) -> None:
        # A rank that failed alone would go on in PETSc, while the others wait for it in the callback.
        abort_unless_shared(self.comm, error, Caught.IN_CALLBACK)
        self.failure = self.failure or error

    def run(self, function: Callable[[Array], Array], source: Any, target: Any) -> None:
        if self.failure is None:
            try:
                journal.poll(self.comm)
                target.array_w[:] = function(source.array_r)
                return
            except BaseException as error:
                self._keep(error)
        target.array_w[:] = self._after_failure

    def raise_failure(self) -> None:
        failure = self.failure
        self.failure = None
        if failure is not None:
            raise failure
