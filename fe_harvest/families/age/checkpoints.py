"""Arrays over (step, node, age) and the solvers' progress in checkpoints, which hold one row for each node."""

from collections.abc import Callable

import numpy as np

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, ReducedFunctional
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: The key of the profit scale among a checkpoint's facts.
PROFIT_SCALE = "money"


def to_rows(arrays: list[Array], nodes: int) -> Array:
    spread = [np.broadcast_to(a, (len(a), nodes, a.shape[2])).swapaxes(0, 1) for a in arrays]
    return np.concatenate([a.reshape(nodes, a.shape[1] * a.shape[2]) for a in spread], axis=1)


def from_rows(rows: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    parts = np.split(rows, np.cumsum([steps * ages for steps, _, ages in shapes]), axis=1)
    return [part.reshape(len(rows), s[0], s[2]).swapaxes(0, 1) for part, s in zip(parts, shapes, strict=False)]


def controls_from_rows(functional: ReducedFunctional, rows: Array) -> list[Array]:
    blocks = functional.layout.blocks
    arrays = from_rows(rows, [block.shape for block in blocks])
    return [
        array if "space" in block.control.varies else functional.scheme.mean_over("domain", array)[:, None]
        for array, block in zip(arrays, blocks, strict=True)
    ]


def checkpointed_state(name: str, scheme: Scheme, solve: Callable[[], Optimum]) -> Optimum:
    """Return the steady state that an earlier attempt at this run saved, or else that of `solve`."""
    saved = journal.checkpoint(name, of_any_format=True)
    if saved is None:
        state = solve()
    else:
        facts = saved.facts
        cycle = Cycle(scheme)
        cycle.discount = scheme.model.discount
        cycle.layout.calibrate(facts[PROFIT_SCALE])
        controls = controls_from_rows(cycle, saved.rows(scheme.habitat))
        state = Optimum(
            cycle, controls, cycle.value(controls), facts["residual"], facts["iterations"], facts[PROFIT_SCALE]
        )
        if not saved.is_seed:
            return state
        state = best_state(scheme, scheme.model.discount, state)
    facts = {"residual": state.residual, "iterations": state.iterations, PROFIT_SCALE: state.profit_scale}
    journal.hold(name, scheme.habitat, lambda: (facts, to_rows(state.controls, scheme.nodes)))
    return state
