"""Steady states of an age model by plain DOLFINx, from `fe_harvest.forms`."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import fe_harvest as fh

OPTIONS = {
    "snes_error_if_not_converged": True,
    "snes_atol": 1e-11,
    "snes_rtol": 1e-11,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
#: Every kind of term, with both controls held by their bounds.
KEYS = {
    "model": "age",
    "discount": 0.3,
    "totals": {"P": "a * n"},
    "species": {"n": {"mortality": "0.2 + a + 0.5 * P + 0.1 * n", "fertility": "2 * a / (1 + P)", "initial": 1}},
    "controls": {
        "u": {"min": 0.5, "max": 0.5, "removal": {"n": "u * a * n"}, "profit": "u * a^2 * n"},
        "s": {"min": 0.8, "max": 0.8, "stocking": {"n": "s"}, "cost": "0.1 * s * P"},
    },
}


def case_of(cells, domain=None, **species):
    keys = KEYS | {"age": {"max": 1.5, "cells": cells}, "species": {"n": KEYS["species"]["n"] | species}}
    return fh.Case(**keys, **({"domain": domain} if domain else {}))


def integral(forms, form):
    return forms.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def solved(case, costate=True):
    forms = fh.forms(case)
    forms.controls["u"].x.array[:], forms.controls["s"].x.array[:] = 0.5, 0.8
    forms.state.x.array[:] = 0.5
    equations = [(forms.state_equation, forms.state), (forms.costate_equation, forms.costate)]
    for equation, unknown in equations[: 1 + costate]:
        NonlinearProblem(equation, unknown, petsc_options_prefix="plain_", petsc_options=OPTIONS).solve()
    return forms


def measures():
    """The areas that the forms integrate over on triangles, through a profit of 1 on each part."""
    from dolfinx import mesh

    domain = {
        "mesh": mesh.create_unit_square(MPI.COMM_WORLD, 4, 4),
        "zones": {"east": "x > 0.5"},
        "boundaries": {"corner": "(x < 1e-9) + (y < 1e-9) * (x < 0.5)"},
    }
    controls = {"u": {"on": "east", "profit": "u * a * x"}, "w": {"on": "corner", "profit": "w * a * (1 + y)"}}
    species = {"n": {"initial": 1, "diffusion": 1}}
    forms = fh.forms(
        fh.Case(model="age", age={"max": 2, "cells": 4}, domain=domain, species=species, controls=controls)
    )
    found = []
    for name in controls:
        forms.controls[name].x.array[:] = 1
        found.append(integral(forms, forms.profit) - sum(found))
    return [*found, integral(forms, 1 * ufl.ds(forms.mesh))]


def main():
    found = measures()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(np.array(found).tolist()))
