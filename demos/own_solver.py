# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # The coast's canonical system, with plain DOLFINx and SNES
#
# `fh.forms` gives the equations of a case in UFL. Here we solve them ourselves. In the optimal steady state
#
# $$-v'' = f(v), \qquad -\lambda'' = (f'(v) - \rho)\lambda,$$
#
# and at the fished shore $\partial_n v = -\gamma h$ and $\partial_n \lambda = (p - \gamma\lambda) h_v$, for the catch
# $h = v^\alpha k^{1-\alpha}$. The effort $k$ makes $\partial L/\partial k = 0$:
#
# $$k = v\,\big((1-\alpha)(p-\gamma\lambda)/c\big)^{1/\alpha}.$$

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import fe_harvest as fh

coast = fh.forms("coast")
v = coast.stocks["v"]
costate = coast.costates["v"]
alpha, gamma, p, c = (coast.parameters[name] for name in ("alpha", "gamma", "p", "c"))
control_law = {coast.controls["k"]: v * ((1 - alpha) * (p - gamma * costate) / c) ** (1 / alpha)}

# %% [markdown]
# `coast.residual` holds the state and the costate equation, with the Robin terms, as derivatives of the Lagrangian.
# We put the control law in, and DOLFINx derives the Jacobian. Newton's method needs a guess near the root.

# %%
coast.unknowns.sub(0).interpolate(lambda x: 1 - 0.45 * np.exp(-x[0] / 3))
coast.unknowns.sub(1).interpolate(lambda x: 0.4 * np.exp(-x[0] / 3))
options = {"snes_rtol": 1e-10, "snes_error_if_not_converged": True, "ksp_type": "preonly", "pc_type": "lu"}
canonical_system = NonlinearProblem(
    ufl.replace(coast.residual, control_law), coast.unknowns, petsc_options_prefix="coast_", petsc_options=options
)
canonical_system.solve()
profit = coast.mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.replace(coast.profit, control_law))))
value = profit / float(coast.parameters["rho"].value)

# %%
figure, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
for component, label in enumerate(["stock", "shadow price"]):
    field = coast.unknowns.sub(component).collapse()
    nodes = np.column_stack([field.function_space.tabulate_dof_coordinates()[:, 0], field.x.array])
    nodes = np.concatenate(coast.mesh.comm.allgather(nodes))
    axes.plot(*nodes[np.argsort(nodes[:, 0])].T, label=label)
axes.set(xlabel="x", title=f"The optimal steady state, worth {value:.5f}")
axes.legend()
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("own_solver.png")
    print(f"The optimal steady state is worth {value:.6f}.")
