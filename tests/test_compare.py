"""Stored runs side by side."""

import csv

from mpi4py import MPI

import numpy as np
import pytest
from helpers import ROOT

import fe_harvest as fh
from fe_harvest.cli.main import main
from fe_harvest.output.figures import comparison_panels
from fe_harvest.output.words import comparison
from fe_harvest.output.words.scenario import Scenario


def table_of(folder):
    with (folder / "comparison.csv").open(encoding="utf-8") as file:
        return {label: cells for label, *cells in csv.reader(file)}


def test_one_table_holds_what_differs_and_what_that_earns(tmp_path, capsys):
    """The golden rule of Gordon and Schaefer gives the stock for each cost."""
    names, costs, out = ("=cheap", "<b>dear"), (87.5, 200), tmp_path / "both"
    runs = [
        fh.steady(fh.load("halibut", c=c), out=tmp_path / n, report=False) for n, c in zip(names, costs, strict=True)
    ]
    command = ["compare", *(str(tmp_path / name) for name in names), "--out", str(out)]
    assert main(command) == 0
    assert "The run '<b>dear' is worth 511,000,000" in capsys.readouterr().out
    table = table_of(out)
    assert (table[""], table["c"], "p" in table) == (["'=cheap", "<b>dear"], ["87.5", "200"], False)
    assert float(table["change in value"][1]) == runs[1].value - runs[0].value
    break_even, impatience = np.array(costs) / (5 * 1e-6 * 80.5e6), 0.05 / 0.71
    middle = break_even + 1 - impatience
    golden = 80.5e6 / 4 * (middle + np.sqrt(middle**2 + 8 * break_even * impatience))
    assert np.array(table["stock of halibut (kg)"], dtype=float) == pytest.approx(golden, rel=1e-6)
    assert "<b>" not in (out / "comparison.html").read_text()
    assert (main(command), main([*command, "--overwrite"]), main(command[:2])) == (2, 0, 2)


def test_the_map_of_a_difference_between_two_meshes():
    """Under one constant effort e, a logistic stock comes to 1 − e everywhere."""
    case = fh.Case(
        model="spatial",
        discount=0.5,
        domain={"rectangle": [[0, 0], [2, 1]], "size": 0.5},
        species={"v": {"diffusion": 1, "growth": "v * (1 - v)", "initial": 1}},
        controls={"e": {"min": 0, "removal": {"v": "e * v"}, "profit": "e * v - e^2"}},
    )
    light, heavy = fh.simulate(case, {"e": 0.1}), fh.simulate(case.set({"domain.size": 0.3}), {"e": 0.3})
    stored = fh.open_run(ROOT / "tests/stored/format-1")
    scenarios = [Scenario(name, run._run) for name, run in (("light", light), ("heavy", heavy), ("coast", stored))]
    (effort, stock), notes = comparison_panels.in_space(MPI.COMM_WORLD, scenarios)
    assert stock.title == "Stock of v: heavy less light"
    assert (effort.image[2], stock.image[2]) == (pytest.approx(0.2), pytest.approx(-0.2, rel=1e-3))
    assert "coast is not in the water of light" in notes[0]
    assert "not measured alike: their discounts differ" in list(comparison.verdicts(scenarios))[-1]
