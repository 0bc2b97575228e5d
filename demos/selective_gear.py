# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # Constant or periodic fishing (Belyakov & Veliov 2014)
#
# One effort $v(t)$ takes all fish above a first age. Can $v^*+\varepsilon\sin(2\pi t/T)$ earn
# more in the long run than the best constant $v^*$? It does if the second derivative $J''$ of
# the mean profit in $\varepsilon$ is positive.

# %%
import matplotlib.pyplot as plt

import fe_harvest as fh

case = fh.load("selective", {"age.cells": 120})
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for first_age in (0, 10, 20):
    curve = fh.steady(case.set(first_age=first_age)).tables["intensity"]
    left.plot(curve["effort"], curve["profit"], label=f"first age {first_age}")
left.set(xlabel="constant effort", ylabel="mean profit", xlim=(0, 0.4), ylim=(-0.1, 0.7))
left.legend()

# %% [markdown]
# With first age 10 the test is positive near a period of 6.5, and the best cycle is a pulse.

# %%
cycles = fh.periodic(case, max_period=10)
test, cycle = cycles.tables["test"], cycles.tables["cycle"]
middle.plot(test["period"], test["second_derivative"])
middle.axhline(0, color="grey")
middle.set(xlabel="period", ylabel="J″")
right.step(cycle["time"], cycle["effort_v"], where="mid")
right.set(xlabel="time", ylabel="effort", title=f"The best cycle gains {cycles.summary['cycle']['gain']:.4f}")
constant, pulsed = (cycles.summary[policy]["profit"] for policy in ("constant", "cycle"))
print(f"Constant effort earns {constant:.5f}, and the best cycle {pulsed:.5f}.")
figure.savefig("selective_gear.png")
