# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # A basin in three dimensions
#
# Half an ellipsoid, meshed by Gmsh from `meshes/basin.geo`. Growth needs light, so it fades
# with depth as $e^{z}v-v^2$, and nets work at the surface.

# %%
from pathlib import Path

from mpi4py import MPI

import gmsh

import fe_harvest as fh

# A notebook has no __file__, and runs in its own folder.
source = Path(globals().get("__file__", "basin.py")).resolve().parent.parent / "meshes/basin.geo"
if MPI.COMM_WORLD.rank == 0:
    gmsh.initialize(["gmsh", "-v", "0"], interruptible=False)
    gmsh.open(str(source))
    gmsh.model.mesh.generate(3)
    gmsh.write("basin.msh")
    gmsh.finalize()
MPI.COMM_WORLD.barrier()

# %% [markdown]
# The mesh's physical groups name its boundaries.

# %%
case = fh.Case(
    model="spatial",
    title="A basin",
    discount=0.05,
    domain={"file": "basin.msh"},
    species={"v": {"diffusion": 0.3, "growth": "exp(z) * v - v^2", "initial": 0.5}},
    controls={"e": {"on": "surface", "min": 0, "removal": {"v": "e * v"}, "profit": "e * v - e^2"}},
)
state = fh.steady(case, out="basin", overwrite=True)
state.plot("stock_v", file="basin.png")
if MPI.COMM_WORLD.rank == 0:
    print(f"The basin earns {state.summary['profit']:.5g} in each unit of time.")
