"""The command's forks and its drawing process change no answer, and leave nothing running."""

import os
import signal
import time

import pytest
from helpers import summary_of

import fe_harvest as fh
from fe_harvest.errors import Interrupted, SolverError
from fe_harvest.numerics import forks, journal
from fe_harvest.numerics.tasks import TaskPool
from fe_harvest.output import drawing_process
from fe_harvest.output.panels import Line, Panel, draw

PANELS = [Panel(f"power {n}", "x", "y", [Line([0, 1, 2], [0, 1, 2**n])]) for n in range(3)]


def test_the_command_gives_the_summary_of_one_process(tmp_path):
    forked, alone = summary_of("solve", "coast", "--no-report", out=tmp_path), fh.solve("coast").summary
    for key in ("value", "error_estimate", "best_constant", "sensitivities", "checks", "notes", "work"):
        assert forked[key] == alone[key]


def test_a_forked_task_brings_back_its_result_its_notes_and_its_error():
    def noting():
        journal.note("seen")
        return os.getpid(), pool

    def failing():
        raise SolverError("no root")

    with forks.forking(), journal.recording(journal.Journal()) as book:
        pool = TaskPool()
        first, second = pool.on_spare_core(noting), pool.on_spare_core(failing)
        process, same_pool = first()
        with pytest.raises(SolverError, match="no root"):
            second()
    assert (process != os.getpid(), same_pool is pool, book.notes) == (True, True, ["seen"])


def test_the_task_of_a_fork_that_dies_is_done_again():
    parent = os.getpid()
    with forks.forking():
        result = TaskPool().on_spare_core(
            lambda: "done" if os.getpid() == parent else signal.raise_signal(signal.SIGKILL)
        )
        assert result() == "done"


def test_a_stop_is_heeded_while_waiting_for_a_fork_and_ends_it(tmp_path):
    def endless():
        (tmp_path / "draft").write_text(str(os.getpid()))
        (tmp_path / "draft").rename(tmp_path / "process")
        time.sleep(300)

    def stop_once_begun():
        if (tmp_path / "process").exists():
            raise Interrupted

    with pytest.raises(Interrupted), forks.forking(), journal.recording(journal.Journal(poll_apart=stop_once_begun)):
        TaskPool().on_spare_core(endless)()
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "process").read_text()), 0)


@pytest.mark.parametrize("survives", [True, False])
def test_figures_are_the_same_whichever_process_draws_them(survives, monkeypatch):
    expected = [draw(panel) for panel in PANELS]
    with drawing_process.standing_by() as process:
        if survives:
            # They must come from the other process.
            monkeypatch.setattr("fe_harvest.output.panels.draw", _not_here)
        else:
            os.kill(process, signal.SIGKILL)
            os.waitid(os.P_PID, process, os.WEXITED | os.WNOWAIT)
        assert drawing_process.start_drawing(PANELS, "png")() == expected


def _not_here(*_):
    raise AssertionError
