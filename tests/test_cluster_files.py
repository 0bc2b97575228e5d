"""Fields and checkpoints that several ranks write and read."""

import errno
import os

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from helpers import on_ranks, refusal

from fe_harvest.errors import StorageError
from fe_harvest.geometry.spaces.vtx import write_vtx
from fe_harvest.numerics.patch import Patch
from fe_harvest.output.grids import Grid
from fe_harvest.output.store.paraview import write_series
from fe_harvest.problem.outcome import Fields
from fe_harvest.solvers.linear.ksp import from_triplets

#: Ranks 0 and 1 hold a unit square each, with the field x + 2y + t. Rank 2 holds nothing.
THREE_RANKS = """
import json
from pathlib import Path
from mpi4py import MPI
import numpy as np
from dolfinx import io
from fe_harvest.geometry.spaces.vtx import write_vtx
from fe_harvest.numerics.patch import Patch
from fe_harvest.runtime.storage import Store
from fe_harvest.problem.outcome import Fields
from fe_harvest.output.store.paraview import write_series
comm, folder = MPI.COMM_WORLD, Path(%r)
kept = slice(None if comm.rank < 2 else 0)
points = (np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]) + [comm.rank, 0])[kept]
patch, times = Patch(points, np.array([[3, 1, 0], [0, 2, 3]])[kept]), np.array([0, 0.5, 2])
values = (points @ [1, 2])[:, None, None] + times
errors = []
class Checked(io.VTXWriter):
    def __init__(self, comm, path, functions, *more):
        self.function = functions[0]
        super().__init__(comm, path, functions, *more)
    def write(self, time):
        x = self.function.function_space.tabulate_dof_coordinates()
        errors.append(abs(self.function.x.array - x @ [1, 2, 0] - time).max(initial=0))
        super().write(time)
io.VTXWriter = Checked
write_series(comm, folder, "path", Fields(patch, times, {"stock_v": values}), write_vtx)

store, opened = Store(comm, folder / "checkpoint"), []
store.put("state", {}, patch, values=values)
store.piece = lambda *arguments: opened.append(arguments) or Store.piece(store, *arguments)
target = np.array([[1.7 - 0.6 * comm.rank, 0.25]])
error = abs(store.values(store.entry("state"), "values", target) - target @ [1, 2] - times).max()
found = comm.gather([len(errors), max(errors), len(opened), error])
if found:
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_ranks_write_into_the_same_files_and_read_each_piece_once(tmp_path):
    folder = tmp_path / "run 12:30"
    assert on_ranks(3, THREE_RANKS % str(folder), timeout=60) == [pytest.approx([3, 0, 1, 0], abs=1e-12)] * 3
    assert sorted(file.name for file in (folder / "path").iterdir()) == ["0.vtu", "1.vtu", "2.vtu"]
    assert b"stock_v" in (folder / "path.bp/md.0").read_bytes()
    reader = pyvista.get_reader(folder / "path.pvd")
    reader.set_active_time_value(0.5)
    grid = reader.read()[0]
    assert grid.area == pytest.approx(2)
    assert grid["stock_v"] == pytest.approx(grid.points @ [1, 2, 0] + 0.5)


def test_ages_above_a_plane_are_tetrahedra_that_fit_together_the_right_way_out():
    patch = Patch(np.array([[0.0, 0], [2, 0], [0, 1], [2, 1]]), np.array([[3, 1, 0], [0, 3, 2]]))
    grid = Grid(Fields(patch, np.zeros(1), {}, ages=np.array([1 / 3, 1, 2, 8 / 3])))
    volumes = np.linalg.det(grid.points[grid.cells[:, 1:]] - grid.points[grid.cells[:, :1]]) / 6
    assert volumes == pytest.approx(np.full(18, 1 / 3))
    box = pyvista.UnstructuredGrid({grid.cell_type: grid.cells}, grid.points)
    assert box.extract_surface(algorithm="dataset_surface").area == pytest.approx(2 * (2 + 6 + 3))


def test_a_disk_too_full_for_a_series_is_an_error_and_no_crash(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full)
    line = Fields(Patch(np.array([[0.0], [1]]), np.array([[0, 1]])), np.zeros(1), {"stock_v": np.ones((2, 1, 1))})
    with pytest.raises(StorageError, match=r"path\.bp: No space left"):
        write_series(MPI.COMM_SELF, tmp_path, "path", line, write_vtx)


def test_more_unknowns_than_petsc_can_count_are_named():
    from petsc4py import PETSc

    none, too_many = np.zeros(0), np.iinfo(PETSc.IntType).max + 1
    assert "--with-64-bit-indices" in refusal(from_triplets, MPI.COMM_SELF, too_many, none, none, none)
