# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # Pulse fishing (Da Rocha, Gutierrez & Antelo 2012)
#
# If the gear cannot spare the young, it can pay to close the fishery for years and then take
# everything. With two ages, of which only adults sell, pulses win once juveniles are caught
# often enough.

# %%
import matplotlib.pyplot as plt

import fe_harvest as fh

two_ages = fh.Case(
    model="cohort",
    discount_factor=0.95,
    parameters={"p": 0.05},
    at_age={"mortality": [0.2, 0.2], "weight": [0, 1], "selectivity": ["p", 1]},
)
race = fh.periodic(two_ages, parameter="p", to=0.6)

# %% [markdown]
# For northern hake we value ideal pulses of every length, and plan with the real gear.

# %%
pulses = fh.periodic("hake").tables["pulses"]
plan = fh.solve("hake")
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for policy in ("pulse", "constant"):
    left.plot(race.tables["overtaking"]["parameter"], race.tables["overtaking"][policy], label=policy)
left.set(xlabel="juvenile selectivity", ylabel="value", title=f"A tie at {race.summary['overtakes_at']:.5f}")
left.legend()
middle.bar(pulses["length"], pulses["value_per_recruit"])
middle.set(xlabel="years between pulses", ylabel="€ for each recruit")
right.bar(range(50), plan.tables["path"]["effort"][:50])
right.set(xlabel="year", ylabel="effort", title=f"The best plan found: {plan.value / 1e3:,.0f} M€")
print(f"Pulses overtake at a selectivity of {race.summary['overtakes_at']:.5f}. The hake plan earns {plan.value:.0f}.")
figure.savefig("pulse_fishing.png")
