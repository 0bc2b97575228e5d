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
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for first_age in (0, 10):
    curve = fh.steady(case.set(first_age=first_age)).tables["intensity"]
    left.plot(curve["effort"], curve["profit"], label=f"first age {first_age}")
left.set(xlabel="constant effort", ylabel="mean profit", xlim=(0, 0.1), ylim=(-0.1, 0.4))
left.legend()

# %% [markdown]
# With first age 10 the test is positive at a period of 6.5, and the best such cycle is a pulse.
# Give `max_period` in place of `period` to try all periods.

# %%
cycles = fh.periodic(case, period=6.5)
(test,) = cycles.summary["test"]
cycle = cycles.tables["cycle"]
right.step(cycle["time"], cycle["effort_v"], where="mid")
gain = cycles.summary["cycle"]["gain"]
right.set(xlabel="time", ylabel="effort", title=f"J″ = {test['second_derivative']:.1f}; the pulse gains {gain:.4f}")
constant, pulsed = (cycles.summary[policy]["profit"] for policy in ("constant", "cycle"))
print(f"Constant effort earns {constant:.5f}, and the best cycle {pulsed:.5f}.")
figure.savefig("selective_gear.png")
