"""The set-up scripts, with stand-ins for the programs that they call."""

import shutil
import sys
import tomllib

import pytest
from helpers import ROOT, execute


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def bare(tmp_path):
    """Runs a copy of ./run on a machine that has a shell's tools and nothing else."""
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    script(tmp_path / "bin/uname", "echo Linux x86_64")
    for tool in ("bash", "dirname", "cmp", "cp"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    env = {"PATH": str(tmp_path / "bin"), "PYENV_ROOT": str(tmp_path), "PYTHON": "", "CC": ""}
    return lambda *words: execute([str(tmp_path / "run"), *words], env)


def test_run_names_a_missing_compiler_and_then_a_missing_python(bare, tmp_path):
    done = bare("solve", "lake")
    assert (done.returncode, "Install gcc" in done.stderr) == (1, True)
    script(tmp_path / "bin/gcc", "")
    script(tmp_path / "bin/python3", "exit 1")
    done = bare("solve", "lake")
    assert (done.returncode, "Python 3.12 or newer is needed" in done.stderr) == (1, True)
    assert not (tmp_path / ".venv").exists()


def test_run_names_gmshs_libraries_installs_once_and_passes_its_arguments_on(bare, tmp_path):
    script(tmp_path / "bin/gcc", "")
    script(tmp_path / ".venv/bin/pip", "")
    script(tmp_path / ".venv/bin/python", "exit 1")
    script(tmp_path / ".venv/bin/fe-harvest", 'printf "%s|" "$@"')
    first, second = bare("solve", "my lake.toml"), bare("examples")
    assert ("libglu1-mesa" in first.stderr, first.stdout) == (True, "solve|my lake.toml|")
    assert (second.stderr, second.stdout) == ("", "examples|")


def test_installing_on_an_existing_dolfinx_asks_for_all_but_the_wheel(tmp_path):
    python = script(tmp_path / "python", f'[ "$1" = -m ] && printf "%s\\n" "$@" || exec "{sys.executable}" "$@"')
    done = execute([str(ROOT / "docker/install.sh"), str(python)])
    wheel, *others = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert wheel.startswith("dolfinx")
    pip = ["-m", "pip", "install"]
    assert done.stdout.splitlines() == [*pip, *others, *pip, "--no-deps", str(ROOT.resolve())]


def test_installing_without_dolfinx_is_refused(tmp_path):
    done = execute([str(ROOT / "docker/install.sh"), str(script(tmp_path / "python", "exit 1"))])
    assert (done.returncode, "needs DOLFINx 0.11" in done.stderr) == (1, True)
