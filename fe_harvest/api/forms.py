"""A case's equations as UFL forms, for users who assemble and solve them with DOLFINx themselves."""

import importlib
from typing import Any

from fe_harvest.api.running import CaseLike, as_case, communicator
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm


def forms(case: CaseLike, *, comm: Comm | None = None) -> Any:
    """The mesh, the function spaces and the weak forms of a spatial or an age model.

    Args:
        case: A `Case`, a case file or an example's name.
        comm: The ranks that share the mesh. By default those of the case's own mesh, or else all.

    Returns:
        A record of DOLFINx and UFL objects, on the mesh that the verbs end on. docs/python-api.md lists them.
    """
    case = as_case(case)
    if case._checked.model == "cohort":
        raise InputError("`forms` is for spatial and age models: yearly cohorts have no differential equation")
    model = importlib.import_module("fe_harvest.case.continuous").ModelBuilder(case).model
    family = importlib.import_module(f"fe_harvest.{case._checked.model}.verbs")
    return family.forms(model, communicator(case, {"comm": comm}))
