# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # Your own lake, with a reserve
#
# From a shoreline to ParaView. We draw a lake here; for a real one, name its GeoJSON,
# shapefile, GeoPackage or KML instead (see `meshes/README.md`). Boats fish the open water with
# effort $e$, and earn $ev-e^2$.

# %%
import json
from pathlib import Path

from mpi4py import MPI

import fe_harvest as fh

is_first_rank = MPI.COMM_WORLD.rank == 0
if is_first_rank:
    shore = [(9.0, 47.0), (9.12, 46.99), (9.2, 47.03), (9.13, 47.04), (9.1, 47.08), (9.02, 47.06), (9.0, 47.0)]
    Path("my-lake.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [shore]}))
MPI.COMM_WORLD.barrier()

everywhere = fh.Case(
    model="spatial",
    title="My lake",
    discount=0.05,
    domain={
        "file": "my-lake.geojson",
        "size": 2,
        "zones": {"reserve": {"near": [9.05, 47.03], "radius": 3}, "open": "1 - reserve"},
    },
    species={"v": {"diffusion": 0.5, "growth": "v * (1 - v)", "initial": 1}},
    controls={"e": {"min": 0, "removal": {"v": "e * v"}, "profit": "e * v - e^2"}},
)

# %% [markdown]
# Closing the reserve costs less than its share of the water, because fish swim out of it.

# %%
free = fh.steady(everywhere)
closed = fh.steady(everywhere.set({"controls.e.on": "open"}), out="my-lake", overwrite=True)
sizes = fh.mesh(everywhere).summary
closed.plot("stock_v", file="own_lake.png")
if is_first_rank:
    share = sizes["zones"]["reserve"] / sizes["measure"]
    cost = 1 - closed.value / free.value
    print(f"The reserve takes {share:.1%} of the water and costs {cost:.1%} of the long-run value.")

# %% [markdown]
# Open `my-lake/report.html` in a browser, and `my-lake/fields/states.pvd` in ParaView.
