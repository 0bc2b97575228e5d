"""Progress on a terminal: one line that changes in place, with the stage, the time and the latest residual."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from fe_harvest.runtime.journal import Journal

_REFRESHES_A_SECOND = 5


def _is_watched(book: Journal) -> bool:
    """PETSc's monitors would write over the line."""
    is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    speaks = book.verbose and book.comm is not None and book.comm.rank == 0
    return speaks and is_terminal and not os.environ.get("PETSC_OPTIONS")


@contextmanager
def live_progress(book: Journal) -> Iterator[None]:
    """Show progress on one line of a terminal. Anywhere else the journal goes on printing plain lines."""
    if not _is_watched(book):
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
    from rich.table import Column

    # Messages hold users' names, which must not be read as markup. On a narrow terminal the stage is cut short.
    stage = TextColumn("{task.description}", markup=False, table_column=Column(ratio=1, no_wrap=True))
    # Rich draws an empty column one cell wider than it plans, and would take that cell from the time.
    detail = TextColumn("{task.fields[detail]}", markup=False, table_column=Column(no_wrap=True, min_width=1))
    with Progress(
        SpinnerColumn(),
        TimeElapsedColumn(),
        stage,
        detail,
        console=Console(stderr=True),
        transient=True,
        expand=True,
        redirect_stdout=False,
        refresh_per_second=_REFRESHES_A_SECOND,
    ) as progress:
        task = progress.add_task("starting", total=None, detail="")

        def show(message: str, routine: bool) -> None:
            if routine:
                progress.update(task, detail=message)
            else:
                progress.update(task, description=message, detail="", refresh=True)

        book.display = show
        try:
            yield
        finally:
            book.display = None
