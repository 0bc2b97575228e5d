"""Arrays over (step, node, lane) in checkpoints, which hold one row for each node."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fe_harvest.age.cycle import Cycle
from fe_harvest.age.optimum import Optimum, Problem
from fe_harvest.age.scheme import Scheme
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, total


def to_rows(arrays: list[Array], nodes: int) -> Array:
    spread = [np.broadcast_to(a, (len(a), nodes, a.shape[2])).swapaxes(0, 1) for a in arrays]
    return np.concatenate([a.reshape(nodes, a.shape[1] * a.shape[2]) for a in spread], axis=1)


def from_rows(rows: Array, shapes: list[Any]) -> list[Array]:
    parts = np.split(rows, np.cumsum([steps * lanes for steps, _, lanes in shapes]), axis=1)
    return [part.reshape(len(rows), s[0], s[2]).swapaxes(0, 1) for part, s in zip(parts, shapes, strict=False)]


def controls_from_rows(problem: Problem, rows: Array) -> list[Array]:
    slots = problem.layout.slots
    arrays = from_rows(rows, [slot.shape for slot in slots])
    return [a if "space" in s.control.varies else shared(problem, a) for a, s in zip(arrays, slots, strict=True)]


def shared(problem: Problem, array: Array, part: str = "domain") -> Array:
    """The mean over a part's nodes, keeping that axis."""
    scheme = problem.scheme
    weights = scheme.habitat.volumes * scheme.habitat.shares[part] / scheme.measure(part)
    return np.asarray(total(problem.comm, np.einsum("n,knl->kl", weights, array)))[:, None]


def checkpointed_state(name: str, scheme: Scheme, solve: Callable[[], Optimum]) -> Optimum:
    """The steady state that an earlier attempt at this run saved, or else that of `solve`."""
    if saved := journal.recall(name, scheme.habitat):
        (facts, rows), cycle = saved, Cycle(scheme)
        cycle.fade = np.exp(-scheme.model.discount * scheme.step)
        cycle.layout.calibrate(facts["money"])
        controls = controls_from_rows(cycle, rows)
        return Optimum(cycle, controls, cycle.value(controls), **facts)
    state = solve()
    facts = {"residual": state.residual, "iterations": state.iterations, "money": state.money}
    journal.hold(name, scheme.habitat, lambda: (facts, to_rows(state.controls, scheme.nodes)))
    return state
