"""Controls as arrays over (step, node, lane), and as one scaled vector for the optimiser.

An axis that a control does not vary with has length one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_harvest.age.cohorts import sum_to
from fe_harvest.age.scheme import Scheme, Window
from fe_harvest.age.terms import averaged
from fe_harvest.model import Control, inside
from fe_harvest.numerics.kernel import Expr, evaluate
from fe_harvest.numerics.parallel import Array, largest, total
from fe_harvest.numerics.patch import transfer


@dataclass
class Slot:
    control: Control
    shape: tuple[int, int, int]
    lower: Any
    upper: Any
    #: Of each step, node and lane. Their product weighs a value of the control.
    weights: tuple[Array, Array, Array]
    #: The nodes whose values this rank owns.
    owned: Any
    unit: float

    def select(self, array: Any) -> Array:
        return np.broadcast_to(array, self.shape)[:, self.owned].ravel()

    def weight(self) -> Array:
        steps, nodes, lanes = self.weights
        return steps[:, None, None] * nodes[:, None] * lanes


class Layout:
    """`step_weights` is how much each step's profit counts."""

    def __init__(self, scheme: Scheme, times: Array, step_weights: Array) -> None:
        self.scheme, self.comm, self.times, self.step_weights = scheme, scheme.comm, times, step_weights
        self.known = scheme.known(Window(times))
        self.slots = [self._slot(control) for control in scheme.model.controls]

    def _slot(self, control: Control) -> Slot:
        scheme, habitat = self.scheme, self.scheme.habitat
        nodes = habitat.volumes * habitat.shares[control.on]
        owned: slice | Array = slice(None)
        if "space" not in control.varies:
            nodes, owned = np.array([scheme.measure(control.on)]), slice(int(self.comm.rank == 0))
        elif np.any(nodes <= 0):
            owned = np.flatnonzero(nodes > 0)
        steps = self.step_weights if "time" in control.varies else self.step_weights.sum(keepdims=True)
        lanes = scheme.lanes(1.0)[2] if "age" in control.varies else np.ones(1)
        lower, upper = (None if bound is None else self.sample(bound) for bound in (control.lower, control.upper))
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        guess = 0.0 if control.guess is None else largest(self.comm, abs(self.sample(control.guess)))
        span = largest(self.comm, upper - lower)
        unit = span if 0 < span < np.inf else guess or 1.0
        return Slot(control, (len(steps), len(nodes), len(lanes)), lower, upper, (steps, nodes, lanes), owned, unit)

    def sample(self, formula: Expr) -> Any:
        return evaluate(averaged(formula, set()), self.known)

    def given(self, formulas: Mapping[str, Expr]) -> dict[str, Array]:
        return {name: np.array(self.sample(formula), ndmin=3) for name, formula in formulas.items()}

    def start(self, harvest: float = 0.0) -> list[Array]:
        """The guesses, or else harvests at this share of their range and stocking at half of it."""
        arrays = []
        for slot in self.slots:
            control = slot.control
            share = 0.5 if control.stocking else harvest
            value = inside(slot.lower, slot.upper, share) if control.guess is None else self.sample(control.guess)
            arrays.append(np.clip(value, slot.lower, slot.upper) + np.zeros(slot.shape))
        return arrays

    def _joined(self, piece: Callable[[int, Slot], Any]) -> Array:
        return np.concatenate([slot.select(piece(i, slot)) for i, slot in enumerate(self.slots)])

    def pack(self, arrays: list[Array]) -> Array:
        return self._joined(lambda i, slot: arrays[i] / slot.unit)

    def unpack(self, flat: Array) -> list[Array]:
        arrays, first = [], 0
        for slot in self.slots:
            array = np.clip(0.0, slot.lower, slot.upper) + np.zeros(slot.shape)
            shape = array[:, slot.owned].shape
            array[:, slot.owned] = flat[first : first + int(np.prod(shape))].reshape(shape) * slot.unit
            first += int(np.prod(shape))
            arrays.append(array if "space" in slot.control.varies else self.comm.bcast(array))
        return arrays

    def bounds(self) -> tuple[Array, Array]:
        return self._joined(lambda _, s: s.lower / s.unit), self._joined(lambda _, s: s.upper / s.unit)

    def _mass(self, slot: Slot) -> float:
        steps, _, lanes = slot.weights
        return float(steps.sum() * self.scheme.measure(slot.control.on) * lanes.sum())

    def calibrate(self, money: float) -> None:
        """Measure each control in units that make the value's curvature in it about one."""
        for slot, curvature in zip(self.slots, self.scheme.curvatures(), strict=True):
            if curvature > 0:
                extent = self.step_weights.sum() * self.scheme.measure(slot.control.on)
                natural = float(np.sqrt(money / (curvature * extent)))
                slot.unit = min(natural, largest(self.comm, slot.upper - slot.lower)) or natural

    def weights(self) -> Array:
        """For each control they sum to one."""
        return self._joined(lambda _, slot: slot.weight() / self._mass(slot))

    def densities(self, slopes: list[Array]) -> list[Array]:
        """Derivatives per unit of water, age and discounted time: the switching functions. Overwrites `slopes`."""
        densities = []
        for slot, slope in zip(self.slots, slopes, strict=True):
            slope = slope if "space" in slot.control.varies else total(self.comm, slope)
            steps, nodes, lanes = slot.weights
            slope /= steps[:, None, None] * lanes
            slope /= np.where(nodes > 0, nodes, np.inf)[:, None]
            densities.append(slope)
        return densities

    def gradient(self, slopes: list[Array], money: float) -> Array:
        """The gradient of value/money in the packed vector, divided by `weights`."""
        densities = self.densities(slopes)
        for slot, density in zip(self.slots, densities, strict=True):
            density *= self._mass(slot) * slot.unit / money
        return self._joined(lambda i, _: densities[i])

    def fitted(self, arrays: list[Array], times: Array, ages: Array, period: float | None = None) -> list[Array]:
        """Controls on these nodes, but at other times and ages, interpolated to this layout."""
        fitted = []
        for slot, array in zip(self.slots, arrays, strict=True):
            array = resampled(resampled(array, 0, times, self.times, period), 2, ages, self.known["@a"])
            full = np.broadcast_shapes(array.shape, slot.shape)
            mean = sum_to(np.broadcast_to(array, full), slot.shape) * (np.prod(slot.shape) / max(np.prod(full), 1))
            fitted.append(np.clip(mean, slot.lower, slot.upper))
        return fitted

    def taken_from(self, other: "Layout", arrays: list[Array], period: float | None = None) -> list[Array]:
        """Controls of a layout on another mesh and grid, interpolated to this one."""
        old, new, moved = other.scheme.habitat, self.scheme.habitat, []
        for slot, array in zip(other.slots, arrays, strict=True):
            if "space" in slot.control.varies and old.space is not new.space:
                # Weighted by where it acts, so that a shore's effort is not diluted by open water.
                acts = 1.0 * (slot.weights[1] > 0)[:, None, None]
                array, acts = (
                    transfer(self.comm, old.patch, old.halo.fill(a), new.x) for a in (array.swapaxes(0, 1) * acts, acts)
                )
                array = (array / np.maximum(acts, 1e-12)).swapaxes(0, 1)
            moved.append(array)
        return self.fitted(moved, other.times, other.known["@a"], period)


def resampled(array: Array, axis: int, old: Array, new: Array, period: float | None = None) -> Array:
    """Linear interpolation along one axis. An axis of length one stays so."""
    if array.shape[axis] == 1:
        return array
    if period is not None:
        old, array = (
            np.concatenate([old[-1:] - period, old, old[:1] + period]),
            np.take(array, np.r_[-1, : len(old), 0], axis),
        )
    place = np.interp(new, old, np.arange(len(old)))
    below = np.minimum(place.astype(int), len(old) - 2)
    share = (place - below).reshape([-1 if i == axis else 1 for i in range(array.ndim)])
    return np.take(array, below, axis) * (1 - share) + np.take(array, below + 1, axis) * share
