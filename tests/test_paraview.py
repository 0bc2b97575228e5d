"""Fields from two ranks, as ParaView and other readers see them."""

import base64
import json
import math
import sys

import numpy as np
import pytest
import pyvista
from helpers import ROOT, execute, needs_paraview, pvbatch, summary_of
from hypothesis import given, settings
from hypothesis import strategies as st

import fe_harvest as fh
from fe_harvest.geometry.spaces.simplices import simplices

slow = pytest.mark.slow
BOX = (ROOT / "tests/cases/coast-3d.toml", "--set", "domain.box=[[0,0,0],[4,1,1]]", "--set", "domain.size=0.25")
AGES = ("prey-predator", "--set", "age.cells=10", "--set", "domain={rectangle=[[0,0],[2,1]], size=0.25, degree=1}")
#: Each run's words, its series, its stock, and how nearly straight cells and the trapezoidal rule integrate that.
RUNS = {
    "lake": (("solve", "lake"), "path", "v", 1e-3),
    "box": (("solve", *BOX), "path", "v", 1e-3),
    "ages": (("solve", *AGES), "path", "p1", 1e-2),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fields")
    for name, (words, *_) in RUNS.items():
        summary_of(*words, "--no-report", out=folder / name, ranks=2)
    return folder


def counts_of_faces(tetrahedra):
    faces = np.sort(tetrahedra[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3), axis=1)
    return np.unique(faces, axis=0, return_counts=True)


@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_tetrahedra_of_a_box_fill_it_and_meet_face_to_face(kind, degree):
    from mpi4py import MPI

    from dolfinx import fem, mesh

    box = mesh.create_unit_cube(MPI.COMM_SELF, 3, 2, 2, mesh.CellType[kind])
    space = fem.functionspace(box, ("Lagrange", degree))
    x = space.tabulate_dof_coordinates()
    # Turned, the box has other lowest corners.
    turned = x @ np.linalg.qr(np.random.default_rng(degree).normal(size=(3, 3)))[0]
    cells = simplices(space.ufl_element().basix_element.points, space.dofmap.list, turned)
    volumes = abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) / 6
    assert (volumes.sum(), volumes.min()) == pytest.approx((1, 1 / (72 * degree**3)))
    faces, counts = counts_of_faces(cells)
    is_outer = np.any(np.isclose(abs(x[faces].mean(axis=1) - 0.5), 0.5), axis=1)
    assert np.array_equal(counts, np.where(is_outer, 1, 2))


class Ranks:
    """Stands for one of several ranks, whose shares are all known."""

    def __init__(self, rank, shares):
        self.rank = rank
        self.shares = shares

    def allgather(self, _):
        return [[(len(share), share[:2])] for share in self.shares]


@settings(max_examples=100)
@given(st.lists(st.binary(max_size=7), min_size=1, max_size=5))
def test_the_shares_of_any_ranks_are_encoded_as_one_text(shares):
    from fe_harvest.output.store.shared_file import Encoded, _segments

    expected = b"<" + base64.b64encode(b"".join(shares)) + b">"
    file = bytearray(len(expected))
    for rank, share in enumerate(shares):
        segments, size = _segments(Ranks(rank, shares), ["<", Encoded(share), ">"])
        assert size == len(expected)
        for offset, content in segments:
            file[offset : offset + len(content)] = content
    assert file == expected


@slow
@pytest.mark.parametrize(("name", "surface"), [("box", 18), ("ages", None)])
def test_the_border_between_ranks_is_no_surface(runs, name, surface):
    grid = pyvista.get_reader(runs / name / "fields/path.pvd").read()[0]
    sides = np.ptp(grid.points, axis=0)
    assert len(np.unique(grid.points.round(9), axis=0)) == grid.n_points
    area = grid.extract_surface(algorithm="dataset_surface").area
    assert area == pytest.approx(surface or 2 * sides @ np.roll(sides, 1))


INTEGRALS = """
import json, sys
from paraview import servermanager
from paraview.simple import ExtractSurface, IntegrateVariables, OpenDataFile

def integrated(source, time):
    integral = IntegrateVariables(Input=source)
    integral.UpdatePipeline(time)
    return servermanager.Fetch(integral)

found = []
for file, stock in zip(sys.argv[1::2], sys.argv[2::2]):
    source = OpenDataFile(file)
    time = source.TimestepValues[len(source.TimestepValues) // 3]
    whole = integrated(source, time)
    measure = whole.GetCellData().GetArray("Volume") or whole.GetCellData().GetArray("Area")
    surface = integrated(ExtractSurface(Input=source), time).GetCellData().GetArray("Area").GetValue(0)
    found.append([time, whole.GetPointData().GetArray(stock).GetValue(0), measure.GetValue(0), surface])
print(json.dumps(found))
"""


def on_straight_cells(fields, name, time):
    """Return the integral of a stored field, which is linear in each of its simplices."""
    x, cells = fields.patch.points, fields.patch.cells
    measures = abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) / math.factorial(x.shape[1])
    return measures @ fields.values[name][cells, 0, np.argmin(abs(fields.frames - time))].mean(axis=1)


@slow
@needs_paraview
def test_the_integrals_of_paraview_are_ours(runs, tmp_path):
    files = [(runs / name / f"fields/{series}.pvd", f"stock_{stock}") for name, (_, series, stock, _) in RUNS.items()]
    done = pvbatch(INTEGRALS, [each for pair in files for each in pair], tmp_path)
    assert done.returncode == 0, done.stderr
    found = dict(zip(RUNS, json.loads(done.stdout.splitlines()[-1]), strict=True))
    for name, (time, integral, measure, _) in found.items():
        _, series, stock, accuracy = RUNS[name]
        run = fh.open_run(runs / name)
        table = run.tables[series]
        if name != "ages":
            assert integral == pytest.approx(on_straight_cells(run._outcome.fields[series], f"stock_{stock}", time))
        ours = np.interp(time, table["time"], table[f"stock_{stock}"])
        # A spatial table holds the mean density, and one with ages the whole stock.
        assert integral / (1 if name == "ages" else measure) == pytest.approx(ours, rel=accuracy)
    assert found["box"][2:] == pytest.approx([4, 18])


LAST_FRAME = """
import json, sys
from adios2 import FileReader
with FileReader(sys.argv[1]) as file:
    last = file.num_steps() - 1
    blocks = range(len(file.all_blocks_info("geometry")[last]))
    x, v = ([file.read(name, block_id=b, step_selection=[last, 1]) for b in blocks] for name in ("geometry", "stock_v"))
print(json.dumps([last + 1, [each.reshape(-1, 3).tolist() for each in x], [each.ravel().tolist() for each in v]]))
"""


@slow
def test_the_last_frame_of_a_bp_file_is_read_by_itself(runs):
    if execute([sys.executable, "-c", "import adios2"]).returncode:
        pytest.skip("the package adios2 is absent")
    done = execute([sys.executable, "-c", LAST_FRAME, runs / "box/fields/path.bp"])
    assert done.returncode == 0, done.stderr
    frames, points, values = json.loads(done.stdout)
    run = fh.open_run(runs / "box")
    assert (frames, len(points)) == (len(run.tables["path"]["time"]), 2)
    assert np.concatenate(values) == pytest.approx(run.sample("stock_v", np.concatenate(points))[..., -1].ravel())
