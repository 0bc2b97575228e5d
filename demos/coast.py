# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # Fishing from the shore (Uecker & Upmann 2016)
#
# A stock $v$ diffuses along a coast and grows as $-v(v-\beta)(v-1)$. Anglers at $x=0$ catch
# $h=v^\alpha k^{1-\alpha}$ with effort $k$, and we maximise $\int_0^\infty e^{-\rho t}(ph-ck)\,dt$.
# We find the steady states, follow the best one as effort gets dearer, and leave a bad one.
# Our coast is short, to be quick. With a `length` of 20, as in the example, one more state appears, of defect 1.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fe_harvest as fh

length = 16
case = fh.load("coast", {"domain.interval": [0, length], "domain.size": 1})
search = fh.steady(case, search=True)
states = search.summary["states"]

# %% [markdown]
# Only states of defect 0 can be the end of an optimal path. The best of them is the first.

# %%
branch = fh.branch(case, "c", 2.0).tables["branch-0"]
bad = min(range(len(states)), key=lambda number: states[number]["value"])
path = fh.solve(case, start=search, state=bad)

# %% [markdown]
# A defect of 0 does not make a state optimal: leaving the worst is worth more than staying in it.

# %%
x = np.linspace(0, length, 200)
profiles = search.sample("stock_v", x)[:, 0]
history = path.sample("stock_v", x)[:, 0]
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for state, profile in zip(states[:4], profiles.T, strict=False):
    left.plot(x, profile, label=f"value {state['value']:.3f}, defect {state['defect']}")
left.set(xlabel="x", ylabel="stock", title="Steady states")
left.legend()
middle.plot(branch["parameter"], branch["profit"])
middle.set(xlabel="cost of effort c", ylabel="profit", title="The best state's branch")
figure.colorbar(right.pcolormesh(path.axes()["frames"], x, history), label="stock")
right.set(xlabel="time", ylabel="x", title=f"Leaving a bad state: {path.value:.3f} > {states[bad]['value']:.3f}")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("coast.png")
    print(f"The best state is worth {search.value:.5f}.")
    print(f"Staying in the bad one earns {states[bad]['value']:.4f}, and leaving it {path.value:.4f}.")
