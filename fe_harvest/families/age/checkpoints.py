"""Arrays over (step, node, age) and the solvers' progress in checkpoints, which hold one row for each node."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum, ReducedFunctional
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

#: Stored format 1 has the profit scale under this key.
_PROFIT_SCALE = "money"


class BestConstant(TypedDict):
    value: float
    controls: dict[str, float]
    gain: float


@dataclass(frozen=True)
class Progress:
    """How far a plan has come from coarse schemes to fine ones."""

    horizon: float = 0.0
    #: What a longer horizon would change in the value. None until that is known.
    horizon_change: float | None = None
    profit_scale: float | None = None
    #: Of each scheme that is done.
    values: tuple[float, ...] = ()
    iterations: tuple[int, ...] = ()
    #: Sought on the first scheme.
    best_constant: BestConstant | None = None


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


def hold_plan(level: int, scheme: Scheme, progress: Progress, controls: Callable[[], list[Array]]) -> None:
    facts = {_PROFIT_SCALE if key == "profit_scale" else key: value for key, value in vars(progress).items()}
    journal.hold(f"controls-{level}", scheme.habitat, lambda: (facts, to_rows(controls(), scheme.nodes)))


def recall_plan(level: int, scheme: Scheme) -> tuple[Progress, Array] | None:
    """The progress, and the rows of the controls, that an earlier attempt at this run saved."""
    saved = journal.recall(f"controls-{level}", scheme.habitat)
    if saved is None:
        return None
    facts, rows = saved
    progress = Progress(
        facts["horizon"],
        facts["horizon_change"],
        facts.get(_PROFIT_SCALE),
        tuple(facts["values"]),
        tuple(facts["iterations"]),
        facts.get("best_constant"),
    )
    return progress, rows


def checkpointed_state(name: str, scheme: Scheme, solve: Callable[[], Optimum]) -> Optimum:
    """The steady state that an earlier attempt at this run saved, or else that of `solve`."""
    if saved := journal.recall(name, scheme.habitat):
        (facts, rows), cycle = saved, Cycle(scheme)
        cycle.discount = scheme.model.discount
        cycle.layout.calibrate(facts[_PROFIT_SCALE])
        controls = controls_from_rows(cycle, rows)
        value = cycle.value(controls)
        return Optimum(cycle, controls, value, facts["residual"], facts["iterations"], facts[_PROFIT_SCALE])
    state = solve()
    facts = {"residual": state.residual, "iterations": state.iterations, _PROFIT_SCALE: state.profit_scale}
    journal.hold(name, scheme.habitat, lambda: (facts, to_rows(state.controls, scheme.nodes)))
    return state
