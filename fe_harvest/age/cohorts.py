"""Carrying cohorts along their characteristics under known rates, with the exact transpose.

Arrays are shaped (step, node, lane). In each step lane 0 holds the newborn, and lane i the
cohort that moves from age cell i − 1 to cell i.
"""

import functools
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, defvjp_argnums, primitive

from fe_harvest.age.habitat import Diffusion
from fe_harvest.numerics.parallel import Array


def _feasible(ratio: Any, rounding: float) -> Any:
    beyond = np.clip(ratio - (1 - rounding), 0, 2 * rounding)
    return np.minimum(ratio, 1 + rounding) - beyond * beyond / (4 * rounding)


def feasible_slope(ratio: Any, rounding: float) -> Any:
    return np.clip((1 + rounding - ratio) / (2 * rounding), 0, 1)


#: min(ratio, 1) with its corner rounded from below: the share of a rate that a cohort can bear.
feasible = primitive(_feasible)
defvjp(feasible, lambda _, ratio, rounding: lambda g: g * feasible_slope(ratio, rounding))


@primitive
def non_negative(stock: Array, noise: float) -> Array:
    """On a mesh with obtuse angles diffusion can undershoot. Mere rounding keeps its derivative."""
    return np.maximum(stock, 0.0)


defvjp(non_negative, lambda _, stock, noise: lambda g: g * (stock > -noise))


@dataclass
class Lanes:
    """How one species' cohorts pass from step to step."""

    shape: tuple[int, int, int]
    step: float
    diffusion: Diffusion | None
    noise: float
    rounding: float
    #: For a cycle: maps what leaves the steps to what enters them. None starts from `incoming`.
    advance: Array | None = None
    #: What the next step's money is worth in the transpose, for a discounted steady state.
    fade: float = 1.0
    #: Where a negative rate adds fish, which no shortage cuts.
    exempt: Any = 0.0
    #: The derivatives in what enters and leaves each lane, from the latest transpose.
    entering: Array | None = None
    leaving: Array | None = None

    @functools.cached_property
    def diagonals(self) -> Array | None:
        """The step at which each cohort is in each lane, if cohorts only age round a cycle."""
        steps, _, lanes = self.shape
        if self.advance is None or self.diffusion is not None or np.count_nonzero(self.advance) > steps:
            return None
        return ((np.arange(steps)[:, None] + np.arange(lanes)) % steps)[:, None]

    def slices(self) -> list[tuple[Any, Any]]:
        """Pairs of what leaves and where it enters, in causal order."""
        steps, _, lanes = self.shape
        if self.advance is None:
            return [(np.s_[k, :, :-1], np.s_[k + 1, :, 1:]) for k in range(steps - 1)]
        return [(np.s_[:, :, i], np.s_[:, :, i + 1]) for i in range(lanes - 1)]

    def move(self, stock: Array, transposed: bool = False) -> Array:
        if self.advance is None:
            return stock if self.diffusion is None else self.diffusion(stock, self.step, transposed)
        if len(stock) > 1:
            stock = (self.advance.T if transposed else self.advance) @ stock
        return stock if self.diffusion is None else self.diffusion(stock.T, self.step, transposed).T


@primitive
def entering(incoming: Any, births: Any, survival: Any, loss: Any, reach: Any, lanes: Lanes) -> Array:
    """What enters each lane, if survival·n − loss·feasible(reach·n) of n leaves it."""
    stock = np.empty(lanes.shape)
    stock[:, :, :1] = births
    if lanes.advance is None:
        stock[0, :, 1:] = incoming
    survival = np.broadcast_to(survival, lanes.shape)
    if loss is None and lanes.diagonals is not None:
        along = np.take_along_axis(survival, lanes.diagonals, axis=0)
        along = np.cumprod(np.concatenate([stock[:, :, :1], along[:, :, :-1]], axis=2), axis=2)
        np.put_along_axis(stock, lanes.diagonals, along, axis=0)
        return stock
    if loss is not None:
        loss, reach, exempt = (np.broadcast_to(a, lanes.shape) for a in (loss, reach, lanes.exempt))
    for source, target in lanes.slices():
        here = stock[source] if lanes.diffusion is None else np.maximum(stock[source], 0.0)
        leaving = survival[source] * here
        if loss is not None:
            leaving = np.maximum(
                leaving - loss[source] * _feasible(reach[source] * here + exempt[source], lanes.rounding), 0.0
            )
        stock[target] = lanes.move(leaving)
    return stock


def _swept_back(lanes: Lanes, slope: Array, gradient: Array) -> tuple[Array, Array]:
    """The derivatives in what enters and leaves each lane, given the direct ones."""
    total, leaving = np.array(gradient), np.zeros(lanes.shape)
    if lanes.diagonals is None:
        for source, target in reversed(lanes.slices()):
            leaving[source] = lanes.fade * lanes.move(total[target], transposed=True)
            total[source] += slope[source] * leaving[source]
        return total, leaving
    along, carried = (np.take_along_axis(a, lanes.diagonals, axis=0) for a in (total, lanes.fade * slope))
    # The recursion by doubling: each round reaches twice as far along a cohort's life.
    reach = 1
    while reach < lanes.shape[2]:
        along[:, :, :-reach] += carried[:, :, :-reach] * along[:, :, reach:]
        carried[:, :, :-reach] = carried[:, :, :-reach] * carried[:, :, reach:]
        reach *= 2
    np.put_along_axis(total, lanes.diagonals, along, axis=0)
    leaving[:, :, :-1] = lanes.fade * np.roll(total[:, :, 1:], -1, axis=0)
    return total, leaving


def _transpose(argnums: list[int], stock: Array, args: tuple[Any, ...], _: Any) -> Any:
    survival, loss, reach, lanes = args[2:]
    here = np.maximum(stock, 0.0)
    slope = np.broadcast_to(survival, lanes.shape)
    if loss is not None:
        ratio = reach * here + lanes.exempt
        share, share_slope = _feasible(ratio, lanes.rounding), feasible_slope(ratio, lanes.rounding)
        slope = slope - loss * reach * share_slope
    if lanes.diffusion is not None:
        slope = slope * (stock > -lanes.noise)

    def pull_back(gradient: Array) -> tuple[Array, ...]:
        total, leaving = _swept_back(lanes, slope, gradient)
        lanes.entering, lanes.leaving = total, leaving
        by_argument = (
            lambda: total[0, :, 1:],
            lambda: total[:, :, :1],
            lambda: leaving * here,
            lambda: -leaving * share,
            lambda: -leaving * loss * share_slope * here,
        )
        return tuple(sum_to(by_argument[i](), anp.shape(args[i])) for i in argnums)

    return pull_back


defvjp_argnums(entering, _transpose)


def sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    """The transpose of broadcasting from `shape`."""
    array = array.sum(axis=tuple(range(array.ndim - len(shape)))) if array.ndim > len(shape) else array
    spread = tuple(axis for axis, size in enumerate(shape) if size == 1 and array.shape[axis] != 1)
    return array.sum(axis=spread, keepdims=True) if spread else array
