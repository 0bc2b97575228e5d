"""The demos run, and so do the commands and code in the README and the docs."""

import os
import re
import sys
import tomllib
from pathlib import Path

import jupytext
import pytest
from helpers import ROOT, execute, launcher

import fe_harvest as fh

SPATIAL = {"basin", "coast", "new_model", "own_lake", "own_solver", "prey_predator"}
#: The numbers that a demo prints, and their relative tolerance.
NUMBERS = {
    "basin": ([1.3562], 1e-3),
    "coast": ([4.094872, 3.73482], 1e-3),
    "new_model": ([38.927, 3.207], 1e-3),
    "own_lake": ([32.6, 28.1], 1e-2),
    "own_solver": ([4.094872], 1e-6),
    "prey_predator": ([0.44602, -0.39342], 1e-3),
    "pulse_fishing": ([0.26275, 6.514e6], 2e-4),
    "rate_or_effort": ([1.26891, 0.833716], 5e-4),
    "selective_gear": ([0.3090813, 0.3178], 5e-4),
}
PAGES = [ROOT / "README.md", ROOT / "meshes/README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Pages whose commands take over ten seconds.
SLOW_PAGES = {"README.md", "docs/command.md", "docs/tutorial.md"}
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("*.py")), ids=lambda path: path.stem)
def test_demo(demo, tmp_path):
    assert jupytext.read(demo).cells[0].cell_type == "markdown"
    done = execute([*launcher(2 if demo.stem in SPATIAL else 1), sys.executable, "-m", "mpi4py", demo], cwd=tmp_path)
    assert done.returncode == 0, done.stderr[-2000:]
    assert (tmp_path / f"{demo.stem}.png").stat().st_size > 5000
    expected, tolerance = NUMBERS[demo.stem]
    printed = [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", done.stdout)]
    assert printed == pytest.approx(expected, rel=tolerance)


def as_parameter(page):
    name = str(page.relative_to(ROOT))
    return pytest.param(page, id=name, marks=[pytest.mark.slow] * (name in SLOW_PAGES))


@pytest.mark.parametrize("page", [as_parameter(page) for page in PAGES if BLOCK.search(page.read_text())])
def test_page(page, tmp_path):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "toml":
            (tmp_path / "case.toml").write_text(code)
            assert fh.steady(tmp_path / "case.toml").value > 0
            continue
        # ./run is what started these tests.
        script = re.sub(r"^\./run (test|benchmark|docs).*", "", code, flags=re.MULTILINE)
        script = script.replace("./run mpirun", "mpirun").replace("./run", "fe-harvest")
        done = execute(["bash", "-ec", script] if language == "sh" else [sys.executable, "-c", code], env, tmp_path)
        assert done.returncode == 0, f"{code}\n{done.stderr[-2000:]}"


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
