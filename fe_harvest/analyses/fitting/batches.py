"""Many simulations of the past, in batches that the ranks share."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Comm
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool


def in_batches(work: Callable[[slice], Values], count: int, size: int, comm: Comm) -> Values:
    """Do work on so many simulations in batches, which the ranks share, and join the results along their last axis.

    The batches do not depend on the ranks. One that raises a `SolverError` is halved, and a single simulation that
    does gives NaN.
    """

    def halved(columns: slice) -> list[tuple[int, Values]]:
        width = columns.stop - columns.start
        try:
            return [(width, work(columns))]
        except SolverError:
            if width == 1:
                return [(1, {})]
        middle = columns.start + width // 2
        return halved(slice(columns.start, middle)) + halved(slice(middle, columns.stop))

    tasks = [partial(halved, slice(first, min(first + size, count))) for first in range(0, count, size)]
    pieces = []
    for number, found in enumerate(TaskPool(comm).map(tasks) if len(tasks) > 1 or comm.size > 1 else [tasks[0]()]):
        if len(tasks) > 2 * comm.size:
            journal.say(f"{min((number + 1) * size, count)} of {count} simulations", routine=True)
        pieces += found
    shapes = {name: each.shape[:-1] for _, results in pieces for name, each in results.items()}
    return {
        name: np.concatenate(
            [results.get(name, np.full((*shape, width), np.nan)) for width, results in pieces], axis=-1
        )
        for name, shape in shapes.items()
    }
