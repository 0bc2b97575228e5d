"""Where the steady state of an age model starts to swing, if its efforts vary by place or by age.

The method is that of `swings.py`, by Galerkin's projection on a few shapes of effort. The first shapes are even. Each
next one is the greatest part of the responses so far that the shapes leave out, as in a block Krylov method. The count
of roots is then no defect, but it changes where a pair of them crosses.
"""

from dataclasses import dataclass

import numpy as np

from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.conditions import MakeConditions
from fe_harvest.families.age.steady.swings import SWINGS, RestingState, faded_spectrum
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.systems import Spectrum


@dataclass(frozen=True)
class ShapeSettings:
    """The cycle in which responses are measured, and how many shapes of effort are tried in it."""

    cells: int = 24
    #: Shapes are added until those left out respond by less than this share, but at most `most_added`.
    left_out: float = 0.03
    most_added: int = 4
    #: An effort within this share of its unit from a bound stays there.
    at_bound: float = 1e-6


_SETTINGS = ShapeSettings()


def projected_spectrum(state: RestingState, make: MakeConditions) -> Spectrum | None:
    """Return None if the stock does not return to this state by itself."""
    scheme = state.conditions.cycle.scheme
    return faded_spectrum(
        scheme, _SETTINGS.cells, lambda coarse, steps: _Pulses(state, make, coarse, steps).projected()
    )


class _Pulses:
    """A long cycle at rest, in whose middle step the efforts are changed. Shapes are packed controls of one step."""

    def __init__(self, state: RestingState, make: MakeConditions, scheme: Scheme, steps: int) -> None:
        self._comm = scheme.comm
        self._steps = steps
        self._profit_scale = state.profit_scale
        own = state.conditions.cycle.layout
        steady = make(scheme, 1).cycle
        self._layout = layout = steady.layout
        self._controls = layout.fitted(state.controls, own.times, own.known["@a"])
        steady.settle(self._controls)
        assert steady.unknowns is not None
        self._conditions = make(scheme, steps)
        self._at_rest = [np.repeat(each, steps, axis=0) for each in steady.unknowns]
        self._conditions.set_prices(np.repeat(state.prices, steps), state.profit_scale)
        for blocks in (layout.blocks, self._conditions.cycle.layout.blocks):
            for block, like in zip(blocks, own.blocks, strict=True):
                block.unit = like.unit
        lower, upper = layout.bounds()
        packed = layout.pack(self._controls)
        self._is_free = np.minimum(packed - lower, upper - packed) > _SETTINGS.at_bound
        self._weights = layout.weights() * self._is_free
        self._sizes = [len(block.select(0.0)) for block in layout.blocks]
        self._resting = self._margins(0 * packed)

    def _margins(self, change: Array) -> Array:
        """Return each step's packed margins as a row."""
        cycle = self._conditions.cycle
        arrays = [np.repeat(each, self._steps, axis=0) for each in self._controls]
        changed = self._layout.unpack(self._layout.pack(self._controls) + change)
        for array, (pulse,) in zip(arrays, changed, strict=True):
            array[self._steps // 2] = pulse
        journal.poll(self._comm)
        cycle.unknowns = self._at_rest
        cycle.settle(arrays)
        packed = cycle.layout.packed_gradient(self._conditions.margins(arrays), self._profit_scale)
        parts = np.split(packed, self._steps * np.cumsum(self._sizes)[:-1])
        return np.hstack([part.reshape(self._steps, size) for part, size in zip(parts, self._sizes, strict=True)])

    def _products(self, rows: Array, others: Array) -> Array:
        return np.asarray(total(self._comm, (rows * self._weights) @ others.T))

    def _responses(self, shape: Array) -> Array:
        return (self._margins(SWINGS.impulse * shape) - self._resting) / SWINGS.impulse

    def projected(self) -> Array:
        """Return by lag how each shape's margin answers to each shape."""
        even = np.repeat(np.eye(len(self._sizes)), self._sizes, axis=1) * self._is_free
        norms = np.sqrt(np.diag(self._products(even, even)))
        shapes = even[norms > 0] / norms[norms > 0, None]
        if not len(shapes):
            # No effort is free, so nothing can swing: this is a response without any memory.
            return np.reshape(1.0 * (np.arange(self._steps) == self._steps // 2), (-1, 1, 1))
        responses = list(map(self._responses, shapes))
        for _ in range(_SETTINGS.most_added):
            # In the pulse's own step the response is mostly the curvature of the cost, which has no memory.
            lagged = np.vstack([np.delete(each, self._steps // 2, axis=0) for each in responses]) * self._is_free
            rest = lagged - self._products(lagged, shapes) @ shapes
            whole = total(self._comm, np.sum(lagged**2 * self._weights))
            if total(self._comm, np.sum(rest**2 * self._weights)) <= _SETTINGS.left_out**2 * whole:
                break
            squares, mixtures = np.linalg.eigh(self._products(rest, rest))
            shapes = np.vstack([shapes, mixtures[:, -1] @ rest / np.sqrt(squares[-1])])
            responses.append(self._responses(shapes[-1]))
        return np.stack([self._products(each, shapes) for each in responses], axis=-1)
