"""States and paths as summaries, tables and named fields."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fe_harvest.numerics.kernel import evaluate, is_zero, names_in
from fe_harvest.numerics.parallel import Array, largest, smallest
from fe_harvest.outcome import Fields, Table
from fe_harvest.spatial.fishery import Fishery, Optimal, Place
from fe_harvest.spatial.path import Path
from fe_harvest.spatial.steady import State, steady_system


def field_names(fishery: Fishery) -> list[str]:
    return [f"{kind}_{s.name}" for kind in ("stock", "shadow_price") for s in fishery.model.species]


def _efforts(fishery: Fishery, local: Array, law_at: Callable[[Place], Any]) -> dict[str, tuple[Array, Array]]:
    """Each control at the nodes of its part, and those nodes."""
    efforts = {}
    for part, hamiltonian in fishery.hamiltonians.items():
        if hamiltonian.efforts:
            nodes = fishery.space.nodes(part)
            there = nodes.gather(local)
            for name, effort in law_at(Place(fishery.model, hamiltonian, nodes)).accounts(there)["efforts"].items():
                efforts[name] = (np.broadcast_to(effort, there[:, 0].shape), np.asarray(nodes.nodes))
    return efforts


def state_summary(state: State) -> dict[str, Any]:
    fishery, accounts = state.fishery, state.accounts
    names = [species.name for species in fishery.model.species]

    def spread(values: Array, header: str) -> dict[str, float]:
        return {"min": smallest(fishery.comm, values), "max": largest(fishery.comm, values), "mean": accounts[header]}

    efforts = _efforts(fishery, fishery.space.halo.fill(state.fields[..., None]), Optimal)
    system = steady_system(fishery, fishery.scales(state.fields))
    residual = system.residual(system.pack(state.fields[..., None]))
    return {
        "profit": accounts["profit"],
        "value": state.value,
        "defect": state.defect,
        "species": {n: spread(state.fields[:, i], f"stock_{n}") for i, n in enumerate(names)},
        "shadow_prices": {n: spread(state.fields[:, len(names) + i], f"shadow_price_{n}") for i, n in enumerate(names)},
        "controls": {n: spread(effort, f"effort_{n}") for n, (effort, _) in efforts.items()},
        "catch": {n: accounts[f"catch_{n}"] for n in names},
        "residual": fishery.comm.allreduce(float(residual @ residual)) ** 0.5,
    }


def nodal_values(fishery: Fishery, fields: Array, law_at: Callable[[Place], Any] = Optimal) -> dict[str, Array]:
    """Stocks, shadow prices and efforts by name. An effort is zero where it does not act."""
    local = fishery.space.halo.fill(fields)
    values = {name: local[:, f, None] for f, name in enumerate(field_names(fishery)[: fields.shape[1]])}
    for name, (effort, nodes) in _efforts(fishery, local, law_at).items():
        values[f"effort_{name}"] = np.zeros((len(local), 1, fields.shape[2]))
        values[f"effort_{name}"][nodes, 0] = effort
    return values


def as_fields(fishery: Fishery, frames: Any, values: dict[str, Array], axis: str) -> Fields:
    space = fishery.space
    outlines = space.outlines({f"effort_{c.name}": c.on for c in fishery.model.controls})
    return Fields(
        space.patch, np.asarray(frames, dtype=float), values, axis, outlines=outlines, functions=space.functions
    )


def stacked(frames: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([frame[name] for frame in frames], axis=2) for name in frames[0]}


def states_fields(states: list[State]) -> Fields:
    values = stacked([nodal_values(state.fishery, state.fields[..., None]) for state in states])
    return as_fields(states[0].fishery, np.arange(len(states)), values, "state")


def path_results(path: Path) -> tuple[Table, Fields]:
    fishery, grid = path.target.fishery, path.grid
    first = path.fields @ grid.interpolation(np.zeros(1)).T
    first[:, : fishery.count, 0] = path.start
    fields, times = np.concatenate([first, path.fields], axis=2), np.append(0.0, grid.times)
    series = as_fields(fishery, times, nodal_values(fishery, fields), "time")
    series.facts = {"edges": grid.edges, "discount": grid.discount}
    return {"time": times, **fishery.accounts(fishery.laws(), fields)}, series


def potential(states: list[State]) -> Table:
    """For one species in uniform 1D water: the integral of growth/diffusion, for the phase portrait."""
    fishery = states[0].fishery
    model, species = fishery.model, fishery.model.species[0]
    uniform = names_in(species.growth, species.diffusion) <= {species.name, *model.parameters}
    untouched = all(fishery.space.tagged.part(control.on).is_boundary for control in model.controls)
    if (
        fishery.space.tagged.dimension > 1
        or fishery.count > 1
        or species.flow
        or is_zero(species.diffusion)
        or not (uniform and untouched)
    ):
        return {}
    stocks = np.concatenate([state.fields[:, 0] for state in states])
    low, high = smallest(fishery.comm, stocks), largest(fishery.comm, stocks)
    stock = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 400)
    force = np.nan_to_num(
        evaluate(species.growth / species.diffusion, {**model.parameters, species.name: stock}) + 0 * stock
    )
    return {"stock": stock, "potential": (np.cumsum(force) - force / 2) * (stock[1] - stock[0])}
