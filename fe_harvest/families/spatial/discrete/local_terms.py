"""The kernels of a part of the water at its quadrature points, with all that is known there."""

import copy
from collections.abc import Callable

import numpy as np

from fe_harvest.families.assembly.coefficients import coefficients_at
from fe_harvest.families.spatial.equations.hamiltonian import FluxKernels, Hamiltonian, Slot
from fe_harvest.geometry.domain import AXES
from fe_harvest.geometry.spaces.points import Points, multiply
from fe_harvest.model.fishery import Model, inside
from fe_harvest.model.spatial_form import ACCRUAL, FINAL, share
from fe_harvest.numerics.kernel import Numbers, Values, evaluate, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import ELAPSED
from fe_harvest.problem.closure import Closure

#: A node that lies on a jump of a formula takes the mean of two samples: this far to either side, as a share of the
#: water's size along each axis. The shares differ, so that no likely line of a jump runs along them.
_ASIDE = 1e-9 * np.array([1.0, 0.73, 0.41])


def clock(closure: Closure) -> Values:
    """Return the symbols that depend on time alone."""
    return {"@t": closure.clock, ELAPSED: closure.elapsed, FINAL: closure.final, ACCRUAL: closure.accrual}


def of_points(values: Numbers, span: slice) -> Numbers:
    """Return those at some points, of values that are shaped (point, time) or are the same at all points."""
    return values[span] if np.ndim(values) == 2 and len(values) > 1 else values


class LocalTerms:
    """One part's Hamiltonian. Unknowns come shaped (point, column, time)."""

    def __init__(self, model: Model, part: str, hamiltonian: Hamiltonian, points: Points, constants: Values) -> None:
        self.model = model
        self.part = part
        self.hamiltonian = hamiltonian
        self.points = points
        self.known = model.values_at(points, axes=1) | constants
        used = names_in(hamiltonian.expression)
        space = points.space
        for other in (other for other in model.parts() if share(other) in used):
            self.known[share(other)] = space.share(points, part, other)[:, None]
        #: The last steady unknowns for which the control law was solved from nothing, with their clock and controls.
        self.solved_from_nothing: tuple[Array, Values, list[Array]] | None = None
        self._sides: list[Values] = []
        is_placed = space.lumped and space.dimension and hamiltonian.names & set(AXES)
        if is_placed and not model.is_continuous(within_parts=True):
            low, high = space.tagged.extent()
            aside = (high - low) * _ASIDE[: space.dimension]
            for x in (np.clip(points.x + sign * aside, low + aside, high - aside) for sign in (1, -1)):
                self._sides.append({name: x[:, axis, None] for axis, name in enumerate(AXES[: space.dimension])})

    def within(self, span: slice) -> "LocalTerms":
        """Return the terms at some consecutive points. Those serve to evaluate formulas, and read no nodes."""
        points = self.points
        part = copy.copy(self)
        part.points = Points(points.space, points.x[span], points.weights[span])
        part.solved_from_nothing = None
        part.known = {name: of_points(each, span) for name, each in self.known.items()}
        part._sides = [{name: each[span] for name, each in side.items()} for side in self._sides]
        return part

    def values(self, unknowns: Array, now: Values) -> Values:
        return self.known | now | dict(zip(self.hamiltonian.columns, np.swapaxes(unknowns, 0, 1), strict=False))

    def evaluate[K](self, kernel: Callable[[Values], dict[K, Numbers]], values: Values) -> dict[K, Numbers]:
        if not self._sides:
            return kernel(values)
        one, other = (kernel(values | side) for side in self._sides)
        return {key: (one[key] + other[key]) / 2 for key in one}

    def bounds(self, values: Values) -> list[tuple[Numbers, Numbers]]:
        return [self.model.bounds(control, values) for control in self.hamiltonian.controls]

    def guess(self, values: Values, share: float) -> list[Array]:
        """Return the user's guess of each control, or else one `share` of the way up its range."""
        guesses = []
        for control, (lower, upper) in zip(self.hamiltonian.controls, self.bounds(values), strict=True):
            value = inside(lower, upper, share) if control.guess is None else evaluate(control.guess, values)
            guesses.append(np.clip(value, lower, upper) + np.zeros((len(self.points.x), 1)))
        return guesses


class FluxTerms:
    """One part's terms with derivatives. Unknowns come at the owned and ghost nodes."""

    def __init__(self, model: Model, kernels: FluxKernels, points: Points) -> None:
        self.kernels = kernels
        self.points = points
        self.known = coefficients_at(model, points, kernels.names, axes=1)
        self.weights = points.weights[:, None]

    def at_points(self, slot: Slot, local: Array) -> Array:
        return multiply(self.points.partial(slot[1]), local[:, slot[0]])

    def values(self, local: Array, now: Values) -> Values:
        return self.known | now | {label: self.at_points(slot, local) for slot, label in self.kernels.inputs.items()}

    def spread(self, slot: Slot, weighted: Numbers, rows: Array) -> None:
        """Add the integral of `weighted` against the slot's derivative of each test function."""
        densities = np.broadcast_to(weighted, (len(self.weights), rows.shape[2]))
        rows[:, slot[0]] += multiply(self.points.transposed_partial(slot[1]), densities)
