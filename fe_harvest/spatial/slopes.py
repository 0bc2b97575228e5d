"""The rates' Jacobian at the quadrature points of each place: applying it, and assembling it."""

from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.geometry.points import Points
from fe_harvest.geometry.space import Space
from fe_harvest.numerics.parallel import Array
from fe_harvest.spatial.control_law import Entries

#: Entries are shaped (point, time), and include the quadrature weights.
type Slopes = list[tuple[Points, Entries]]


def add_product(slopes: Slopes, local: Array, rows: Array) -> None:
    """Add the slopes times `local` to `rows`. Both are shaped (node with ghosts, field, time)."""
    for points, entries in slopes:
        if entries:
            there = points.gather(local)
            rates = np.zeros((len(there), *rows.shape[1:]))
            for (row, column), entry in entries.items():
                rates[:, row] += entry * there[:, column]
            points.spread(rates, rows)


def blocks(space: Space, transports: list[Any], slopes: Slopes, in_time: Any, times: int) -> Any:
    """This rank's share of a Jacobian, with unknowns ordered by node, field and time."""
    block = len(transports) * times
    mass, in_time, instants = space.mass.tocoo(), in_time.tocoo(), np.arange(times)
    parts = [
        (
            mass.row[:, None] * block + in_time.row,
            mass.col[:, None] * block + in_time.col,
            np.outer(mass.data, in_time.data),
        )
    ]

    def add(rows: Array, columns: Array, key: tuple[int, int], values: Array) -> None:
        index = [nodes[:, None] * block + f * times + instants for nodes, f in zip((rows, columns), key, strict=True)]
        parts.append((index[0], index[1], np.broadcast_to(values, index[0].shape)))

    for f, transport in enumerate(transports):
        entries = transport.tocoo()
        add(entries.row, entries.col, (f, f), entries.data[:, None])
    for points, by_key in slopes:
        for key, values in by_key.items():
            rows, columns, products = points.products(values)
            add(rows, columns, key, -products)
    rows, columns, data = (np.concatenate([part[i].ravel() for part in parts]) for i in range(3))
    return sparse.coo_array((data, (rows, columns)), shape=(space.halo.size * block,) * 2).tocsr()
