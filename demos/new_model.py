# ---
# jupyter:
#   jupytext:
#     formats: py:percent
# ---

# %% [markdown]
# # A new model, written in UFL
#
# A river carries a stock downstream. It grows by Gompertz's law towards a capacity $K$ that is
# a DOLFINx function, and is fished from one bank with a catch that saturates:
# $v_t=\nabla\cdot(D\nabla v-\mathbf{w}v)+0.5\,v\ln(K/v)$, and $h=kv/(1+v)$ on the bank.
# A term is a function whose arguments are names of the case. Nothing is derived by hand.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fe_harvest as fh

river = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [8, 2]], [8, 2])
x = ufl.SpatialCoordinate(river)
capacity = fem.Function(fem.functionspace(river, ("Lagrange", 1)))
capacity.interpolate(lambda p: 2 + np.sin(p[0]))
bank = mesh.locate_entities_boundary(river, 1, lambda p: np.isclose(p[1], 0))

stock = {
    "diffusion": 0.5,
    "flow": [0.2 * x[1] * (2 - x[1]), 0],
    "growth": lambda v: 0.5 * v * ufl.ln(capacity / v),
    "initial": capacity,
}
gear = {
    "on": "bank",
    "min": 0,
    "removal": {"v": lambda v, k: k * v / (1 + v)},
    "profit": lambda v, k: k * v / (1 + v) - 0.3 * k**2,
}
domain = {"mesh": river, "boundaries": {"bank": bank}}
result = fh.solve(fh.Case(model="spatial", discount=0.05, domain=domain, species={"v": stock}, controls={"k": gear}))

# %% [markdown]
# Results are DOLFINx functions, so we can go on computing with them.

# %%
wealth = result.function("shadow_price_v") * result.function("stock_v") * ufl.dx
wealth = river.comm.allreduce(fem.assemble_scalar(fem.form(wealth)))
result.plot("stock_v", file="new_model.png")
if river.comm.rank == 0:
    print(f"The best policy earns {result.value:.5g}. At its shadow price the final stock is worth {wealth:.4g}.")
