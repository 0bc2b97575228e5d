# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # A branch on Lake Geneva, on two ranks
#
# Run it with `mpirun -n 2 python geneva.py`. The stock of the example `lake` is fished along the whole shore, and we
# follow its optimal steady state as effort gets cheaper. The outline joins the towns on the shore. For a true one, name
# its file instead (see `meshes/README.md`).

# %%
import json
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fe_harvest as fh

is_first_rank = MPI.COMM_WORLD.rank == 0
towns = {
    "Geneva": (6.15, 46.21),
    "Hermance": (6.24, 46.30),
    "Yvoire": (6.33, 46.37),
    "Sciez": (6.38, 46.34),
    "Thonon": (6.48, 46.38),
    "Evian": (6.59, 46.40),
    "Meillerie": (6.72, 46.41),
    "Le Bouveret": (6.85, 46.39),
    "Villeneuve": (6.92, 46.40),
    "Vevey": (6.84, 46.46),
    "Lausanne": (6.62, 46.51),
    "Morges": (6.50, 46.51),
    "Rolle": (6.34, 46.46),
    "Nyon": (6.24, 46.38),
    "Versoix": (6.17, 46.28),
}
if is_first_rank:
    shore = [*towns.values(), towns["Geneva"]]
    Path("geneva.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [shore]}))
MPI.COMM_WORLD.barrier()

case = fh.load("lake", {"domain.file": Path("geneva.geojson").resolve(), "domain.size": 4, "c": 2})
run = fh.branch(case, "c", 0.2)
branch = run.tables["branch-0"]

# %% [markdown]
# Every rank takes part in sampling a field, and each gets all the values.

# %%
x, y = np.meshgrid(np.linspace(-32, 32, 320), np.linspace(-18, 18, 180))
stock = run.sample("stock_v", np.column_stack([x.ravel(), y.ravel()]))[:, 0, -1].reshape(x.shape)
if is_first_rank:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained", width_ratios=(2, 3))
    left.plot(branch["parameter"], branch["profit"], ".-")
    left.set(xlabel="cost of effort c", ylabel="profit", title="The optimal steady state's branch")
    figure.colorbar(right.pcolormesh(x, y, stock), label="stock")
    right.set(xlabel="km", ylabel="km", aspect="equal", title="The stock at its end")
    figure.savefig("geneva.png")
    print(f"The profit rises from {branch['profit'][0]:.3f} to {branch['profit'][-1]:.3f}.")
