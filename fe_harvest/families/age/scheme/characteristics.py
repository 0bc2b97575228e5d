"""Carrying cohorts along their characteristics under known rates, with the exact transpose.

Arrays are shaped (step, node, age). In each step the age index 0 holds the newborn, and the index i
the cohort that moves from age cell i − 1 to cell i.
"""

import functools
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, defvjp_argnums, primitive

from fe_harvest.families.age.scheme.movement_classes import Passage
from fe_harvest.numerics.arrays import sum_to
from fe_harvest.numerics.kernel import Numbers
from fe_harvest.numerics.parallel import Array

#: Picks one step, or one age, from an array.
type Index = tuple[Any, ...]


def _feasible(ratio: Numbers, rounding: float) -> Numbers:
    capped = np.minimum(ratio, 1 + rounding)
    beyond = np.maximum(capped - (1 - rounding), 0.0)
    return capped - beyond * beyond / (4 * rounding)


def feasible_derivative(ratio: Numbers, rounding: float) -> Numbers:
    return np.clip((1 + rounding - ratio) / (2 * rounding), 0, 1)


#: min(ratio, 1) with its corner rounded from below: the share of a rate that a cohort can bear.
feasible = primitive(_feasible)
defvjp(feasible, lambda _, ratio, rounding: lambda g: g * feasible_derivative(ratio, rounding))


@primitive
def non_negative(stock: Array, noise: float) -> Array:
    """On a mesh with obtuse angles diffusion can undershoot. Mere rounding keeps its derivative."""
    return np.maximum(stock, 0.0)


defvjp(non_negative, lambda _, stock, noise: lambda g: g * (stock > -noise))


@dataclass
class Characteristics:
    """How one species' cohorts pass from step to step."""

    shape: tuple[int, int, int]
    #: The time from each age node to the next. Only a steady state may have unequal ones.
    gaps: Array
    #: The move that follows each of the `slices`, if the species moves.
    movement: list[Passage] | None
    #: A stock that is no further below zero than this is so by rounding.
    noise: float
    #: The half-width of the corner of `feasible`.
    rounding: float
    #: For a cycle: maps what leaves the steps to what enters them. None starts from `incoming`.
    shift: Array | None = None
    #: The discount rate in the transpose, for a discounted steady state.
    discount: float = 0.0
    #: Where a negative rate adds fish, which no shortage cuts.
    exempt: Numbers = 0.0
    #: Whether what leaves a node may be negative. On a fished shore it stands for fish that are about to swim in.
    overdraws: bool = False
    #: The derivatives in what enters and leaves at each age, from the latest transpose.
    entering: Array | None = None
    leaving: Array | None = None

    @property
    def only_age(self) -> bool:
        """Whether cohorts pass from a given start through the steps without moving."""
        return self.shift is None and self.movement is None

    @functools.cached_property
    def diagonals(self) -> Array | None:
        """The step at which each cohort is at each age, if cohorts only age round a cycle."""
        steps, _, ages = self.shape
        if self.shift is None or self.movement is not None or np.count_nonzero(self.shift) > steps:
            return None
        return ((np.arange(steps)[:, None] + np.arange(ages)) % steps)[:, None]

    @functools.cached_property
    def discount_factors(self) -> Array:
        """The discount factor over each gap."""
        return np.exp(-self.discount * self.gaps)

    def slices(self) -> list[tuple[Index, Index]]:
        """Return pairs of what leaves and where it enters, in causal order."""
        steps, _, ages = self.shape
        if self.shift is None:
            return [(np.s_[k, :, :-1], np.s_[k + 1, :, 1:]) for k in range(steps - 1)]
        return [(np.s_[:, :, i], np.s_[:, :, i + 1]) for i in range(ages - 1)]

    def forward(self, leaving: Array, source: Index) -> Array:
        """Return what enters the next step, from what leaves at `source`, which is one of the `slices`."""
        if self.shift is None:
            return leaving if self.movement is None else self.movement[source[0]](leaving)
        moved = leaving if self.movement is None else self.movement[source[2]](leaving.T).T
        return self.shift @ moved if len(moved) > 1 else moved

    def backward(self, gradient: Array, source: Index) -> Array:
        """Apply the transpose of `forward`, discounted."""
        if self.shift is None:
            return gradient if self.movement is None else self.movement[source[0]].transposed(gradient)
        gradient = self.shift.T @ gradient if len(gradient) > 1 else gradient
        if self.movement is not None:
            gradient = self.movement[source[2]].transposed(gradient.T).T
        return self.discount_factors[source[2]] * gradient


@primitive
def entering(
    incoming: Numbers, births: Numbers, survival: Numbers, loss: Numbers, supply: Numbers, cohorts: Characteristics
) -> Array:
    """Return the density n that enters each step and age, if survival·n − loss·feasible(supply·n) leaves it."""
    stock = np.empty(cohorts.shape)
    stock[:, :, :1] = births
    if cohorts.shift is None:
        stock[0, :, 1:] = incoming
    survival = np.broadcast_to(survival, cohorts.shape)
    if loss is None and cohorts.diagonals is not None:
        along = np.take_along_axis(survival, cohorts.diagonals, axis=0)
        along = np.cumprod(np.concatenate([stock[:, :, :1], along[:, :, :-1]], axis=2), axis=2)
        np.put_along_axis(stock, cohorts.diagonals, along, axis=0)
        return stock
    if loss is None and cohorts.only_age:
        for share, here, later in zip(survival[:-1, :, :-1], stock[:-1, :, :-1], stock[1:, :, 1:], strict=True):
            np.multiply(share, here, out=later)
        return stock
    if loss is not None:
        loss, supply, exempt = (np.broadcast_to(a, cohorts.shape) for a in (loss, supply, cohorts.exempt))
        if cohorts.diagonals is not None and stock[:, :, 0].size == 1:
            rates = (a.ravel().tolist() for a in (survival, loss, supply, exempt))
            return np.reshape(_one_life(float(stock[0, 0, 0]), cohorts.rounding, *rates), cohorts.shape)
    for source, target in cohorts.slices():
        here = stock[source] if cohorts.movement is None else np.maximum(stock[source], 0.0)
        leaving = survival[source] * here
        if loss is not None:
            leaving -= loss[source] * _feasible(supply[source] * here + exempt[source], cohorts.rounding)
            leaving = leaving if cohorts.overdraws else np.maximum(leaving, 0.0)
        stock[target] = cohorts.forward(leaving, source)
    return stock


def _one_life(newborn: float, rounding: float, *rates: list[float]) -> list[float]:
    """Compute `entering` for a single cohort, in plain numbers, which are twenty times as fast as arrays of one."""
    stock = [newborn]
    for survival, loss, supply, exempt in zip(*rates, strict=True):
        capped = min(supply * stock[-1] + exempt, 1 + rounding)
        beyond = max(capped - (1 - rounding), 0.0)
        stock.append(max(survival * stock[-1] - loss * (capped - beyond * beyond / (4 * rounding)), 0.0))
    return stock[:-1]


def _swept_back(cohorts: Characteristics, retention: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the derivatives in what enters and leaves at each age, given the direct ones.

    `retention` is the derivative of what leaves in what enters.
    """
    total = np.array(gradient)
    leaving = np.zeros(cohorts.shape)
    if cohorts.only_age:
        backwards = (retention[-2::-1, :, :-1], total[-2::-1, :, :-1], total[:0:-1, :, 1:])
        for share, here, later in zip(*backwards, strict=True):
            np.add(here, share * later, out=here)
        leaving[:-1, :, :-1] = total[1:, :, 1:]
        return total, leaving
    if cohorts.diagonals is None:
        for source, target in reversed(cohorts.slices()):
            leaving[source] = cohorts.backward(total[target], source)
            total[source] += retention[source] * leaving[source]
        return total, leaving
    discounted = np.append(cohorts.discount_factors, 0.0) * retention
    along, carried = (np.take_along_axis(a, cohorts.diagonals, axis=0) for a in (total, discounted))
    # The recursion by doubling: each round reaches twice as far along a cohort's life.
    span = 1
    while span < cohorts.shape[2]:
        along[:, :, :-span] += carried[:, :, :-span] * along[:, :, span:]
        carried[:, :, :-span] = carried[:, :, :-span] * carried[:, :, span:]
        span *= 2
    np.put_along_axis(total, cohorts.diagonals, along, axis=0)
    leaving[:, :, :-1] = cohorts.discount_factors * np.roll(total[:, :, 1:], -1, axis=0)
    return total, leaving


def _transpose(argnums: list[int], stock: Array, args: tuple[Any, ...], _: Any) -> Any:
    survival, loss, supply, cohorts = args[2:]
    here = np.maximum(stock, 0.0)
    retention = np.broadcast_to(survival, cohorts.shape)
    if loss is not None:
        ratio = supply * here + cohorts.exempt
        share = _feasible(ratio, cohorts.rounding)
        share_derivative = feasible_derivative(ratio, cohorts.rounding)
        retention = retention - loss * supply * share_derivative
    if cohorts.movement is not None:
        retention = retention * (stock > -cohorts.noise)

    def pull_back(gradient: Array) -> tuple[Array, ...]:
        total, leaving = _swept_back(cohorts, retention, gradient)
        cohorts.entering = total
        cohorts.leaving = leaving
        by_argument = (
            lambda: total[0, :, 1:],
            lambda: total[:, :, :1],
            lambda: leaving * here,
            lambda: -leaving * share,
            lambda: -leaving * loss * share_derivative * here,
        )
        return tuple(sum_to(by_argument[i](), anp.shape(args[i])) for i in argnums)

    return pull_back


defvjp_argnums(entering, _transpose)
