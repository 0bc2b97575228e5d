# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # Prey and predator in age and space (Stefanescu & Dimitriu)
#
# Each species obeys $p_t+p_a=k\Delta p-(\mu+u)p$, and is born at a rate that depends on the
# other's total. The harvest earns $\int (up-u^2)$. Because that cost is quadratic, the optimal
# effort is smooth, and full effort loses money.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fe_harvest as fh

case = fh.load("prey-predator", {"age.cells": 50})
best = fh.solve(case)
full = fh.simulate(case, {"u1": 3, "u2": 1})

# %% [markdown]
# The kink along $a=t$ is where the first newborn meet the initial stock.

# %%
x = np.linspace(0, 1, 21)
axes = best.axes()
figure, panels = plt.subplots(2, 3, figsize=(13, 6.5), layout="constrained")
figure.suptitle(f"Optimal effort earns {best.value:.4f}; full effort {full.value:.4f}")
for row, species, control in zip(panels, ("p1", "p2"), ("u1", "u2"), strict=True):
    stock = best.sample(f"stock_{species}", x)
    effort = best.sample(f"effort_{control}", x)
    pictures = [
        ("x", x, stock[:, :, -1].T, f"{species} in the last step"),
        ("time", axes["frames"], stock[9], f"{species} at x = 0.45"),
        ("time", axes["frames"], effort[9], f"{control} at x = 0.45"),
    ]
    for panel, (name, along, values, title) in zip(row, pictures, strict=True):
        figure.colorbar(panel.pcolormesh(along, axes["ages"], values))
        panel.set(xlabel=name, ylabel="age", title=title)
if MPI.COMM_WORLD.rank == 0:
    print(f"Optimal effort earns {best.value:.5f}, and full effort {full.value:.5f}.")
    figure.savefig("prey_predator.png")
