"""Meshes of the size that was asked for, refused in time, and read by all ranks."""

import numpy as np
import pytest
from gis import geojson, meshed, true_area
from helpers import refusal
from shapely import Polygon

import fe_harvest as fh


@pytest.fixture
def ragged(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radius = 0.1 + 0.002 * np.cos(50 * angle)
    lake = Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))
    return geojson(tmp_path / "lake.geojson", lake), true_area(lake)


def test_a_stated_size_is_kept_where_one_halving_would_overshoot(ragged):
    file, area = ragged
    cells = meshed(file, size=0.6, shore_size=0.6, simplify=0, degree=1)["mesh"]["cells"]
    assert 1 < cells / (area / (3**0.5 / 4 * 0.6**2)) < 2


def test_cells_that_the_shore_forces_are_refused_before_any_solve(ragged, monkeypatch):
    from fe_harvest.geometry import hierarchy

    case = fh.load("lake", {"domain.file": str(ragged[0]), "domain.size": 8, "domain.simplify": 0})
    summary = fh.mesh(case).summary
    assert any("domain.simplify gives fewer" in note for note in summary["notes"])
    # Enough for the cells that the size calls for, and half of what a path takes on those that there are.
    monkeypatch.setenv("FE_HARVEST_MEMORY_GB", str(summary["mesh"]["nodes"] * 2e4 / 1e9))
    monkeypatch.delattr(hierarchy, "Space")
    assert "Raise domain.size" in refusal(fh.solve, case)
