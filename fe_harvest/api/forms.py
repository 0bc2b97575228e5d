"""A case's equations as UFL forms, for users who assemble and solve them with DOLFINx themselves."""

from typing import TYPE_CHECKING

from fe_harvest.api.families import AgeFamily, SpatialFamily
from fe_harvest.api.running import CaseLike, as_case, communicator, require_libraries
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm
from fe_harvest.runtime.failures import failing_as_one

if TYPE_CHECKING:
    from fe_harvest.families.age.forms.user_forms import AgeForms
    from fe_harvest.families.spatial.user_forms import SpatialForms


def forms(case: CaseLike, *, comm: Comm | None = None) -> "SpatialForms | AgeForms":
    """Return the mesh, the function spaces and the weak forms of a spatial or an age model.

    Args:
        case: A `Case`, a case file or an example's name.
        comm: The ranks that share the mesh. By default those of the case's own mesh, or else all.

    Returns:
        A record of DOLFINx and UFL objects, on the mesh that the verbs end on. docs/python-api.md lists them.
    """
    case = as_case(case)
    if case._checked.model == "cohort":
        raise InputError("`forms` is for spatial and age models: yearly cohorts have no differential equation")
    family = SpatialFamily if case._checked.model == "spatial" else AgeFamily
    comm = communicator(case, {"comm": comm})
    with failing_as_one(comm):
        require_libraries(case, comm)
        return family(case, comm).forms()
