"""Drawing reports later, and figures for a paper."""

import shutil
from xml.etree import ElementTree

import pytest
from helpers import ROOT, refusal

import fe_harvest as fh
from fe_harvest.cli.main import main


def test_a_report_can_be_skipped_and_drawn_later(tmp_path, capsys):
    assert main(["steady", "hake", "--out", str(tmp_path / "now"), "--quiet"]) == 0
    capsys.readouterr()
    assert main(["steady", "hake", "--out", str(tmp_path / "later"), "--quiet", "--no-report"]) == 0
    answer = capsys.readouterr().out.splitlines()[:-1]
    assert not (tmp_path / "later/report.html").exists()
    assert main(["report", str(tmp_path / "later")]) == 0
    assert capsys.readouterr().out.splitlines()[:-1] == answer
    assert (tmp_path / "later/report.html").read_text() == (tmp_path / "now/report.html").read_text()
    assert main(["report", str(tmp_path)]) == 2


def test_a_run_of_format_1_is_drawn_anew(tmp_path):
    run = shutil.copytree(ROOT / "tests/stored/format-1", tmp_path / "run")
    stored = {file: file.read_bytes() for file in run.rglob("*") if file.is_file()}
    assert main(["report", str(run)]) == 0
    assert "is worth 4.64, with an estimated error of 0.02" in (run / "report.html").read_text()
    assert all(file.read_bytes() == content for file, content in stored.items())


@pytest.fixture(scope="module")
def oddly_named():
    return fh.steady(fh.load("river", {"species.v.label": "../<b>$x$</b>"}))


def test_figures_as_svg_keep_names_as_text(oddly_named, tmp_path):
    files = oddly_named.write_figures(tmp_path, "svg")
    assert sorted(tmp_path.iterdir()) == files
    texts = {text for file in files for text in ElementTree.parse(file).getroot().itertext()}
    assert {"stock of ../<b>$x$</b> (t/km)", "speed"} <= texts


def test_figures_as_pdf(oddly_named, tmp_path):
    files = oddly_named.write_figures(tmp_path)
    assert "04-shadow-price-of-b-x-b-along-the-water.pdf" in [file.name for file in files]
    assert all(file.read_bytes().startswith(b"%PDF") for file in files)
    assert "Valid names: pdf" in refusal(oddly_named.write_figures, tmp_path, "eps")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exhaustion", "lake"])
def test_figures_that_share_their_axes_look_as_they_do_alone(name):
    from mpi4py import MPI

    from fe_harvest.output.figures.drawing import draw, draw_all
    from fe_harvest.output.report import panels

    figures = panels(MPI.COMM_SELF, fh.solve(name)._run)
    assert draw_all(figures) == [draw(panel) for panel in figures]
