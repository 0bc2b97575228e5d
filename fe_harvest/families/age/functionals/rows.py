"""Arrays over (step, node, age) as checkpoints hold them, with one row for each node."""

import numpy as np

from fe_harvest.families.age.functionals.optimum import ReducedFunctional
from fe_harvest.numerics.parallel import Array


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
