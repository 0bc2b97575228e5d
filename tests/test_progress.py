"""Progress is one live line on a terminal, and plain lines in a log."""

import contextlib
import os
import pty
import re
import subprocess

from helpers import cli, command

WORDS = ("steady", "coast", "--no-report", "--out")


def test_a_terminal_gets_one_live_line_and_its_cursor_back(tmp_path):
    ours, theirs = pty.openpty()
    env = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(command(*WORDS, tmp_path), stdout=subprocess.PIPE, stderr=theirs, env=env) as job:
        os.close(theirs)
        shown = b""
        # Linux ends the reading of a terminal with an error.
        with contextlib.suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
        answer = job.stdout.read()
    os.close(ours)
    assert (job.returncode, answer[:19], b"\x1b" in answer) == (0, b"In the steady state", False)
    assert re.search(rb"0:00:\d\d\S* looking for steady states", shown)
    assert not re.search(rb"0:00:(?!\d\d)", shown), "the time is cut short"
    assert shown.count(b"\n") <= 1
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")


def test_a_log_gets_plain_lines(tmp_path):
    lines = cli(*WORDS, tmp_path).stderr.splitlines()
    assert any("looking for steady states" in line for line in lines)
    assert all(re.fullmatch(r"\[ *\d+\.\d s\] [^\x1b]+", line) for line in lines)
