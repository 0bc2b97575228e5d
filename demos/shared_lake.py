# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # A lake shared by two countries
#
# Each country $i$ chooses the effort $k_i$ along its own shore, and maximises
# $\int_0^\infty e^{-\rho t}\int(p\,v^\alpha k_i^{1-\alpha}-c_ik_i)\,ds\,dt$ given the other's plan.
# The fish cross the border. The mesh is coarse, so that this takes seconds.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt

import fe_harvest as fh

coarse = {"domain.size": 8, "domain.shore_size": 8, "domain.degree": 1, "domain.simplify": 0.4}
game = fh.compete(fh.load("shared-lake", coarse))
players = game.summary["players"]

# %% [markdown]
# A country does not count the fish that would have swum to its neighbour, so it fishes harder
# than a sole owner would. A tax on landings makes up the difference.

# %%
figure, (stocks, taxes) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for table, label in (("path", "competing"), ("together", "sole owner")):
    stocks.plot(game.tables[table]["time"], game.tables[table]["stock_v"], label=label)
for control, label in (("kw", "west"), ("ke", "east")):
    taxes.plot(game.tables["tax"]["time"], game.tables["tax"][f"tax_v_for_{control}"], label=label)
for panel, name in ((stocks, "mean stock"), (taxes, "mean tax on landings")):
    panel.set(xlabel="time", ylabel=name, xlim=(0, 40))
    panel.legend()
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("shared_lake.png")
    print(f"The west earns {players['west']['value']:.1f}, and the east {players['east']['value']:.1f}.")
