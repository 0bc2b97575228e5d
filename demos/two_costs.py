# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # Prey and predator on a coast, over two costs (Uecker & Upmann 2016)
#
# Both species are fished from one shore, with efforts that cost $c_1$ and $c_2$. We solve the optimal steady state on
# a grid of both costs. Each state starts from its neighbour, and under `mpirun` the ranks share the grid.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fe_harvest as fh

costs = np.geomspace(0.1, 20, 7)
grid = fh.sweep("steady", fh.load("coast-pair", {"domain.size": 1}), {"c1": costs, "c2": costs})
table = grid.tables["runs"]

# %% [markdown]
# Each catch answers mostly to its own cost, and the profit to both.

# %%
figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for panel, header in zip(panels, ("profit", "catch_prey", "catch_predator"), strict=True):
    values = table[header].reshape(len(costs), len(costs))
    figure.colorbar(panel.contourf(costs, costs, values.T, 12))
    panel.set(xscale="log", yscale="log", title=header.replace("_", " of "))
    panel.set(xlabel="cost $c_1$ of the effort on the prey", ylabel="cost $c_2$ of the effort on the predator")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("two_costs.png")
    print(f"The profit falls from {table['profit'][0]:.4f} to {table['profit'][-1]:.4f}.")
