"""What a verb found, in a form that all model families share and the output layer draws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.patch import Patch

#: Columns by header.
type Table = dict[str, Any]
#: What goes into summary.json. docs/command.md lists the keys of each verb.
type Summary = dict[str, Any]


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
    #: In 2D, the segments (pairs of nodes) of the shore and of each field that lives on it.
    outlines: dict[str, Array] = field(default_factory=dict)
    #: The DOLFINx function space of the nodes, until the fields are stored.
    functions: Any = None
    #: What a later run needs to start from these fields.
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Outcome:
    summary: dict[str, Any]
    tables: dict[str, Table] = field(default_factory=dict)
    fields: dict[str, Fields] = field(default_factory=dict)


@dataclass(frozen=True)
class Saved:
    """An earlier run's fields, to be read at any points."""

    frames: Array
    ages: Array | None
    axis: str
    facts: dict[str, Any]
    #: Takes a field's name and this rank's points; gives (point, age, frame).
    at: Callable[[str, Array], Array]


def table_of(rows: list[dict[str, Any]]) -> Table:
    headers = dict.fromkeys(header for row in rows for header in row)
    return {header: [row.get(header, np.nan) for row in rows] for header in headers}


def state_row(state: dict[str, Any]) -> dict[str, Any]:
    """A state's summary as one row of a table."""
    row = {key: state[key] for key in ("profit", "value", "defect") if state.get(key) is not None}
    groups = {"species": "stock", "shadow_prices": "shadow_price", "controls": "effort", "totals": "total"}
    for group, prefix in groups.items():
        row |= {f"{prefix}_{name}": values["mean"] for name, values in state.get(group, {}).items()}
    return row | {f"catch_{name}": catch for name, catch in state.get("catch", {}).items()}
