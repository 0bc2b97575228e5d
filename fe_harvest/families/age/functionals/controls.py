"""Controls as arrays over (step, node, age), and as one scaled vector for the optimiser.

An axis that a control does not vary with has length one.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.scheme.terms import averaged
from fe_harvest.families.age.scheme.window import Window
from fe_harvest.model.fishery import Control, inside
from fe_harvest.numerics.arrays import resampled, sum_to
from fe_harvest.numerics.kernel import Expr, Numbers, evaluate
from fe_harvest.numerics.parallel import Array, largest, total
from fe_harvest.numerics.patch import transfer, transfer_to_all

#: Keeps the share of a node that a control acts on from dividing where it does not act.
_LEAST_SHARE = 1e-12


@dataclass
class ControlBlock:
    """One control's part of the optimiser's vector, in which it is divided by `unit`."""

    control: Control
    shape: tuple[int, int, int]
    lower: Numbers
    upper: Numbers
    #: Of each step, node and age. Their product weighs a value of the control.
    weights: tuple[Array, Array, Array]
    #: The nodes whose values this rank owns.
    owned: slice | Array
    unit: float

    def select(self, array: Numbers) -> Array:
        return np.broadcast_to(array, self.shape)[:, self.owned].ravel()

    def weight(self) -> Array:
        steps, nodes, ages = self.weights
        return steps[:, None, None] * nodes[:, None] * ages


class Layout:
    """`step_weights` is how much each step's profit counts."""

    def __init__(self, scheme: Scheme, times: Array, step_weights: Array, is_long_run: bool = False) -> None:
        self.scheme = scheme
        self.comm = scheme.comm
        self.times = times
        self.step_weights = step_weights
        self.known = scheme.known(Window(times, is_long_run=is_long_run))
        #: That of the seasons, if these steps are a cycle that repeats with it.
        self.period = scheme.model.period if is_long_run else None
        self.blocks = [self._block(control) for control in scheme.model.controls]

    def _block(self, control: Control) -> ControlBlock:
        scheme = self.scheme
        habitat = self.scheme.habitat
        nodes = habitat.volumes * habitat.shares[control.on]
        owned: slice | Array = slice(None)
        if "space" not in control.varies:
            nodes = np.array([scheme.measure(control.on)])
            owned = slice(int(self.comm.rank == 0))
        elif np.any(nodes <= 0):
            owned = np.flatnonzero(nodes > 0)
        steps = self.step_weights if "time" in control.varies else self.step_weights.sum(keepdims=True)
        ages = scheme.age_rule(1.0).weights if "age" in control.varies else np.ones(1)
        lower, upper = (None if bound is None else self.sample(bound) for bound in (control.lower, control.upper))
        lower = -np.inf if lower is None else lower
        upper = np.inf if upper is None else upper
        guess = 0.0 if control.guess is None else largest(self.comm, abs(self.sample(control.guess)))
        span = largest(self.comm, upper - lower)
        unit = span if 0 < span < np.inf else guess or 1.0
        return ControlBlock(
            control, (len(steps), len(nodes), len(ages)), lower, upper, (steps, nodes, ages), owned, unit
        )

    def hold(self, names: Collection[str], arrays: list[Array]) -> None:
        """Fix these controls at their arrays, as the other players' are while one replies."""
        for block, array in zip(self.blocks, arrays, strict=True):
            if block.control.name in names:
                block.lower = block.upper = array

    def sample(self, formula: Expr) -> Numbers:
        return evaluate(averaged(formula, set()), self.known)

    def given(self, formulas: Mapping[str, Expr]) -> dict[str, Array]:
        return {name: np.array(self.sample(formula), ndmin=3) for name, formula in formulas.items()}

    def start(self, harvest: float = 0.0, guessed: bool = True) -> list[Array]:
        """Return the guesses, or else harvests at this share of their range and stocking at half of it."""
        arrays = []
        for block in self.blocks:
            control = block.control
            share = 0.5 if control.stocking else harvest
            guess = control.guess if guessed else None
            value = inside(block.lower, block.upper, share) if guess is None else self.sample(guess)
            arrays.append(np.clip(value, block.lower, block.upper) + np.zeros(block.shape))
        return arrays

    def _joined(self, piece: Callable[[int, ControlBlock], Numbers]) -> Array:
        return np.concatenate([block.select(piece(i, block)) for i, block in enumerate(self.blocks)])

    def pack(self, arrays: list[Array]) -> Array:
        return self._joined(lambda i, block: arrays[i] / block.unit)

    def unpack(self, flat: Array) -> list[Array]:
        arrays = []
        first = 0
        for block in self.blocks:
            array = np.clip(0.0, block.lower, block.upper) + np.zeros(block.shape)
            shape = array[:, block.owned].shape
            array[:, block.owned] = flat[first : first + int(np.prod(shape))].reshape(shape) * block.unit
            first += int(np.prod(shape))
            arrays.append(array if "space" in block.control.varies else self.comm.bcast(array))
        return arrays

    def bounds(self) -> tuple[Array, Array]:
        return self._joined(lambda _, s: s.lower / s.unit), self._joined(lambda _, s: s.upper / s.unit)

    def _mass(self, block: ControlBlock) -> float:
        steps, _, ages = block.weights
        return float(steps.sum() * self.scheme.measure(block.control.on) * ages.sum())

    def calibrate(self, profit_scale: float) -> None:
        """Measure each control in units that make the value's curvature in it about one."""
        for block, curvature in zip(self.blocks, self.scheme.curvatures(), strict=True):
            if curvature > 0:
                extent = self.step_weights.sum() * self.scheme.measure(block.control.on)
                natural = float(np.sqrt(profit_scale / (curvature * extent)))
                block.unit = min(natural, largest(self.comm, block.upper - block.lower)) or natural

    def weights(self) -> Array:
        """Return weights that sum to one for each control."""
        return self._joined(lambda _, block: block.weight() / self._mass(block))

    def densities(self, gradient: list[Array]) -> list[Array]:
        """Turn `gradient` into the switching functions: derivatives per unit of water, age and discounted time."""
        densities = []
        for block, part in zip(self.blocks, gradient, strict=True):
            part = part if "space" in block.control.varies else total(self.comm, part)
            steps, nodes, ages = block.weights
            part /= steps[:, None, None] * ages
            part /= np.where(nodes > 0, nodes, np.inf)[:, None]
            densities.append(part)
        return densities

    def packed_gradient(self, gradient: list[Array], profit_scale: float) -> Array:
        """Return the gradient of value/profit_scale in the packed vector, divided by `weights`."""
        densities = self.densities(gradient)
        for block, density in zip(self.blocks, densities, strict=True):
            density *= self._mass(block) * block.unit / profit_scale
        return self._joined(lambda i, _: densities[i])

    def fitted(self, arrays: list[Array], times: Array, ages: Array, period: float | None = None) -> list[Array]:
        """Return controls on these nodes, but at other times and ages, interpolated to this layout."""
        fitted = []
        for block, array in zip(self.blocks, arrays, strict=True):
            array = resampled(resampled(array, 0, times, self.times, period), 2, ages, self.known["@a"])
            full = np.broadcast_shapes(array.shape, block.shape)
            mean = sum_to(np.broadcast_to(array, full), block.shape) * (np.prod(block.shape) / max(np.prod(full), 1))
            fitted.append(np.clip(mean, block.lower, block.upper))
        return fitted

    def taken_from(self, other: "Layout", arrays: list[Array], period: float | None = None) -> list[Array]:
        """Return the controls of a layout on another mesh and grid, interpolated to this one."""
        old = other.scheme.habitat
        new = self.scheme.habitat
        moved = []
        for block, array in zip(other.blocks, arrays, strict=True):
            if "space" in block.control.varies and old.space is not new.space:
                # Weighted by where it acts, so that a shore's effort is not diluted by open water.
                acts = 1.0 * (block.weights[1] > 0)[:, None, None]
                carry = transfer_to_all if self.comm.size < other.comm.size else transfer
                array, acts = (
                    carry(other.comm, old.patch, old.halo.fill(a), new.x) for a in (array.swapaxes(0, 1) * acts, acts)
                )
                array = (array / np.maximum(acts, _LEAST_SHARE)).swapaxes(0, 1)
            moved.append(array)
        if other.period:
            moved = [resampled(array, 0, other.times, self.times % other.period, other.period) for array in moved]
        return self.fitted(moved, self.times if other.period else other.times, other.known["@a"], period)
