# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # Rate against effort control (Yu & Wang 2026)
#
# Under rate control $n_t+n_a=-\mu n-u$: the harvest ignores the stock, so $n\ge0$ binds.
# Under effort control $n_t+n_a=-(\mu+w)n$, and the stock only thins out.

# %%
import matplotlib.pyplot as plt

import fe_harvest as fh

figure, panels = plt.subplots(2, 3, figsize=(13, 6.5), layout="constrained")
stock, switch, seasons, catch, total, effort = panels.flat
for mechanism, control in (("rate", "u"), ("effort", "w")):
    state = fh.steady(f"pond-{mechanism}")
    print(f"Under {mechanism} control the steady state earns {state.summary['profit']:.5f}.")
    profile = state.tables["profile"]
    curve = state.tables["intensity"]
    for panel, column in ((stock, "stock_fish"), (switch, f"switching_{control}"), (effort, f"effort_{control}")):
        panel.plot(profile["age"][:-1], profile[column][:-1], label=mechanism)
        panel.set(xlabel="age", ylabel=column.split("_")[0])
    for panel, column, name in ((catch, "catch_fish", "yield"), (total, "stock_fish", "total stock")):
        panel.plot(curve["intensity"], curve[column])
        panel.set(xlabel="harvest intensity (share of its bound)", ylabel=name)
stock.legend()

# %% [markdown]
# Seasonal stocking and a ramped harvest show cohorts as diagonals. The rate is cut where it
# would empty one.

# %%
pond = fh.load("pond-rate", {"horizon": 20, "age.cells": 100})
run = fh.simulate(pond, {"s": "0.6 + 0.4 * sin(2 * pi * t / 4)", "u": "min(t / 50, 0.3) * (3 < a < 7)"})
axes = run.axes()
figure.colorbar(seasons.pcolormesh(axes["frames"], axes["ages"], run.sample("stock_fish")[0]), label="stock")
seasons.set(xlabel="time", ylabel="age", title=f"{run.summary['cut']['fish']['share']:.0%} of the rate was cut")
figure.savefig("rate_or_effort.png")
