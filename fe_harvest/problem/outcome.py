"""What a verb found, in a form that all model families share and the output layer draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.numerics.patch import Numbering, Patch
from fe_harvest.numerics.subdivision import Subdivision

#: Columns by header, as a family writes them: arrays or lists, of numbers or text.
type Table = dict[str, Any]
#: A summary, or a part of one, while a family puts it together. `summaries` has the record that it must end as.
type Summary = dict[str, Any]


class Facts(TypedDict, total=False):
    """What a later run needs to start from a series of fields."""

    #: The edges of the time steps, and the discount rate that placed the times within them.
    edges: Array | list[float]
    discount: float
    #: After how long the frames repeat.
    period: float
    #: Whether the efforts were unknowns at the nodes.
    nodal: bool


@dataclass(eq=False)
class Fields:
    """Named nodal values on this rank's patch, shaped (node, age, frame).

    Without ages that axis has length one. Frames are times, states or a branch's points.
    """

    patch: Patch
    frames: Array
    values: dict[str, Array]
    #: What a frame is: "time", "state", "point" or "phase".
    axis: str = "time"
    ages: Array | None = None
    #: In 2D, the segments (pairs of nodes) of the shore, of each field that lives on it, and of each boundary_NAME.
    outlines: dict[str, Array] = field(default_factory=dict)
    #: The DOLFINx function space of the nodes, until the fields are stored.
    functions: Any = None
    facts: Facts = field(default_factory=Facts)
    #: The zone or boundary that a field is confined to, and the patch as it is cut along the zones' edges.
    parts: dict[str, str] = field(default_factory=dict)
    subdivision: Subdivision | None = None

    def shown(self) -> "Fields":
        """Return the fields on the cut patch, where each is 0 outside its zone.

        The nodal values themselves run on to the far corners of a cut cell, since a later run may start from them.
        """
        cut = self.subdivision
        if cut is None or not cut.zones or cut.cells is self.patch.cells:
            return self
        count = cut.interpolation.shape[0]
        values = {}
        for name, nodal in self.values.items():
            flat = nodal.reshape(len(nodal), int(np.prod(nodal.shape[1:])))
            values[name] = (cut.interpolation @ flat).reshape(count, *nodal.shape[1:])
            if (zone := cut.zones.get(self.parts.get(name, ""))) is not None:
                values[name][~zone] = 0
        patch = Patch(cut.interpolation @ self.patch.points, cut.cells, cut.numbering)
        outlines = {name: cut.originals[segments] for name, segments in self.outlines.items()}
        return replace(self, patch=patch, values=values, outlines=outlines, functions=None)


@dataclass(eq=False)
class Outcome:
    summary: Summary
    tables: dict[str, Table] = field(default_factory=dict)
    fields: dict[str, Fields] = field(default_factory=dict)
    #: Gives the answer at nearby values of some parameters, if that can be solved from this one and shows no flaw.
    onward: "Callable[[Mapping[str, float]], Outcome | None] | None" = None


@dataclass(frozen=True)
class Saved:
    """An earlier run's fields, to be read at any points."""

    frames: Array
    ages: Array | None
    axis: str
    facts: Facts
    #: Takes a field's name and this rank's points of a mesh on these ranks; gives (point, age, frame). All ranks of
    #: the run must call it, so a task cannot.
    at: Callable[[str, Array, Comm], Array]


def table_of(rows: Sequence[Mapping[str, object]]) -> Table:
    headers = dict.fromkeys(header for row in rows for header in row)
    return {header: [row.get(header, np.nan) for row in rows] for header in headers}


def state_row(state: Summary) -> dict[str, float]:
    """Return a state's summary as one row of a table."""
    row = {key: state[key] for key in ("profit", "value", "defect") if state.get(key) is not None}
    groups = {"species": "stock", "shadow_prices": "shadow_price", "controls": "effort", "totals": "total"}
    for group, prefix in groups.items():
        row |= {f"{prefix}_{name}": values["mean"] for name, values in state.get(group, {}).items()}
    limits = {
        name: each for name, each in state.get("limits", {}).items() if isinstance(each, dict) and "price" in each
    }
    row |= {f"limit_price_{name}": limit["price"] for name, limit in limits.items()}
    for side in ("min", "max"):
        row |= {f"at_{side}_{name}": shares[side] for name, shares in state.get("regimes", {}).items()}
    row |= {f"ssb_{name}": ssb for name, ssb in state.get("spawners", {}).items()}
    return row | {f"catch_{name}": catch for name, catch in state.get("catch", {}).items()}


class WholeSeries(NamedTuple):
    """One rank's share of a grid, with all frames of the fields on it."""

    points: Array
    numbering: Numbering
    cells: Array
    #: VTK's number for the kind of the cells.
    cell_type: int
    times: Array
    #: Gives a frame's values at the points, by name.
    arrays_at: Callable[[int], dict[str, Array]]
