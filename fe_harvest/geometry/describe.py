"""The result of the `mesh` verb: a water's measures and its parts as fields."""

import basix
import numpy as np

from fe_harvest.geometry.spaces.space import Space
from fe_harvest.geometry.spaces.zone_cuts import fields_on
from fe_harvest.problem.outcome import Outcome


def describe_mesh(space: Space) -> Outcome:
    tagged = space.tagged
    halo = space.halo
    parts = [name for name in tagged.names() if name != "domain"]
    kinds = {name: "boundary" if tagged.part(name).is_boundary else "zone" for name in parts}
    corners = space.dofs.shape[1]
    sizes = np.repeat(tagged.mesh.h(tagged.dimension, space.cells), corners)
    summed, counted = (halo.sum(np.bincount(space.dofs.ravel(), w, halo.size)) for w in (sizes, np.ones(len(sizes))))
    values = {"cell_size": halo.fill(summed / counted)}
    for name in parts:
        values[f"{kinds[name]}_{name}"] = np.isin(np.arange(halo.size), np.asarray(space.nodes(name).nodes)).astype(
            float
        )
    outlines = space.outlines({f"boundary_{name}": name for name in parts if name != "shore"})
    edges = space.dofs[:, np.array(basix.topology(tagged.cell_type)[1])].reshape(-1, 2)
    outlines["cells"] = np.unique(np.sort(edges, axis=1), axis=0) if tagged.cell_count < 60_000 else edges[:0]
    summary = {
        "measure": space.measure(),
        "boundaries": {name: space.measure(name) for name in parts if kinds[name] == "boundary"},
        "zones": {name: space.measure(name) for name in parts if kinds[name] == "zone"},
        "mesh": space.facts(),
    }
    table = {"name": parts, "kind": list(kinds.values()), "measure": [space.measure(name) for name in parts]}
    confined = {f"{kinds[name]}_{name}": name for name in parts if kinds[name] == "zone"}
    fields = fields_on(
        space, np.zeros(1), {name: each[:, None, None] for name, each in values.items()}, "state", confined
    )
    fields.outlines = outlines
    return Outcome(summary, {"parts": table}, {"mesh": fields})
