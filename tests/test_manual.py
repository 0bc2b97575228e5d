"""The demos run, and so do the commands and code in the README and the docs."""

import os
import re
import shlex
import sys
import tomllib
from pathlib import Path

import jupytext
import pytest
from helpers import ROOT, execute, launcher

import fe_harvest as fh
from fe_harvest.cli.main import main

#: The demos that are about running in parallel.
ON_TWO_RANKS = ("geneva", "own_solver")
#: The numbers that a demo prints, and their relative tolerance.
NUMBERS = {
    "basin": ([1.3562], 1e-3),
    "coast": ([4.094872, 2.0338, 3.1764], 1e-3),
    "geneva": ([3.207, 13.05], 5e-3),
    "new_model": ([38.846, 3.206], 1e-3),
    "own_lake": ([32.6, 28.2], 1e-2),
    "own_solver": ([4.094872], 1e-6),
    "prey_predator": ([0.44602, -0.39342], 1e-3),
    "pulse_fishing": ([0.26275, 6.514e6], 2e-4),
    "rate_or_effort": ([1.26891, 0.833716], 5e-4),
    "selective_gear": ([0.3090813, 0.3181], 5e-4),
    "shared_lake": ([53.4, 60.3], 5e-3),
    "two_costs": ([180.86, 3.82], 1e-3),
}
PAGES = [ROOT / "README.md", ROOT / "meshes/README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Pages whose commands take over five seconds.
SLOW_PAGES = {
    "README.md",
    "docs/command.md",
    "docs/python-api.md",
    "docs/install.md",
    "docs/fitting.md",
    "docs/rules.md",
}
SHELL_OPERATORS = {">", "<", "|", "&&", ";"}
QUOTED_ANSWER = re.compile(r"^> .*", re.MULTILINE)
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def demos():
    for path in sorted((ROOT / "demos").glob("*.py")):
        yield pytest.param(path, id=path.stem, marks=pytest.mark.slow)


@pytest.mark.parametrize("demo", list(demos()))
def test_demo(demo, tmp_path):
    assert jupytext.read(demo).cells[0].cell_type == "markdown"
    ranks = 2 if demo.stem in ON_TWO_RANKS else 1
    done = execute([*launcher(ranks), sys.executable, "-m", "mpi4py", demo], cwd=tmp_path)
    assert done.returncode == 0, done.stderr[-2000:]
    assert (tmp_path / f"{demo.stem}.png").stat().st_size > 5000
    expected, tolerance = NUMBERS[demo.stem]
    assert numbers(done.stdout) == pytest.approx(expected, rel=tolerance)


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d+(?:,\d{3})*(?:\.\d+)?", text)]


def run_program(words):
    done = execute(words, {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"})
    assert done.returncode == 0, f"{words[-1]}\n{done.stderr[-2000:]}"


def without_run(line):
    """./run is what started these tests."""
    if line.startswith(("./run test", "./run benchmark", "./run docs")):
        return "true"
    return line.replace("./run mpirun", "mpirun").replace("./run", "fe-harvest")


def run_line(line):
    program, *words = shlex.split(line, comments=True)
    if program == "fe-harvest" and SHELL_OPERATORS.isdisjoint(words):
        # In this process, since the imports of a new one take longer than most of these commands.
        assert main(words) == 0, line
    else:
        run_program(["bash", "-ec", line])


def readings():
    """The pages that hold code, one by one; but the tutorial goes on from the README, and shares a run with it."""
    together = ["README.md", "docs/tutorial.md"]
    names = [str(page.relative_to(ROOT)) for page in PAGES if BLOCK.search(page.read_text())]
    for group in [together, *([name] for name in names if name not in together)]:
        text = "\n".join((ROOT / name).read_text() for name in group)
        yield pytest.param(text, id="+".join(group), marks=[pytest.mark.slow] * (group[0] in SLOW_PAGES))


@pytest.mark.parametrize("text", list(readings()))
def test_page(text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("meshes").symlink_to(ROOT / "meshes")
    done = set()
    for language, code in BLOCK.findall(text):
        if language == "toml":
            Path("case.toml").write_text(code)
            assert fh.steady("case.toml").value > 0
        elif language == "python":
            run_program([sys.executable, "-c", code])
        else:
            for line in code.replace("\\\n", "").splitlines():
                if (plain := without_run(line)) not in done:
                    run_line(plain)
                    done.add(plain)
    printed = numbers(capsys.readouterr().out)
    for quoted in numbers(" ".join(QUOTED_ANSWER.findall(text))):
        assert pytest.approx(quoted, rel=5e-3) in printed


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_gallery_shows_commands_that_are_checked_against_their_references():
    checks = tomllib.loads((ROOT / "tests/cases/checks.toml").read_text())
    checked = {check["run"] for topic in checks.values() for check in topic.values()}
    shown = set(re.findall(r"^\| `(\w+ [^`]+)` \|", (ROOT / "docs/gallery.md").read_text(), re.MULTILINE))
    assert shown
    assert shown <= checked
