"""Simulation under a given policy, with its adjoint in the controls and in the parameters.

A family supplies implicit steps Rₖ(xₖ₋₁, xₖ, u, p) = 0 and their transposes. With the objective J, the Lagrangian is

    L = J − Σ μₖ · Rₖ.

One sweep backwards finds the multipliers μ that make L stationary in the states x. Then dJ/du = ∂L/∂u, which the sweep
collects, and dJ/dp = ∂L/∂p, for which L is evaluated at another value of p without solving anything.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal


@dataclass(eq=False)
class Step:
    """One solved step, or several that are solved together. The family gives the arrays their meaning."""

    #: The state from which it starts.
    start: Any
    unknowns: Any
    #: The profit at each of its times.
    profits: Array
    #: The multipliers μ of its equations, once the adjoint has passed.
    multipliers: Any = None
    #: For a step whose unknowns were held and not solved for: its term −μ · R of the Lagrangian.
    imbalance: float = 0.0

    def lightened(self) -> Self:
        """Return the step without anything large that the adjoint does not need."""
        return self


class Simulation[U, S: Step, G](ABC):
    """The value of a policy U from one initial state, in steps S, and its gradient G."""

    def __init__(self, stride: int = 1) -> None:
        #: Every so many steps are kept for the adjoint. Those between are solved again, which saves memory.
        self.stride = stride
        self.kept: dict[int, S] = {}

    @abstractmethod
    def march(self, controls: U, first: int, held: Mapping[int, S]) -> Iterator[S]:
        """Yield the steps from the number `first` on. A later one than 0 starts as the one in `kept` does.

        A step that is in `held` takes the unknowns from there, and reports its imbalance.
        """

    @abstractmethod
    def objective(self, profits: Array, last: S) -> float:
        """Return the value, from the profits of all steps and from the last step."""

    @abstractmethod
    def final_costate(self, controls: U) -> tuple[Any, G]:
        """Return the derivative of the value in the state after the last step, and a gradient of zeros."""

    @abstractmethod
    def transposed(self, number: int, step: S, controls: U, costate: Any, gradient: G) -> Any:
        """Set the step's multipliers, add its part to the gradient, and return the costate before it."""

    def forward(self, controls: U, watch: Callable[[int, S], None] | None = None, keep: bool = True) -> float:
        """Return the value of a policy. `watch` sees each step. Unless they are to `keep`, no adjoint can follow."""
        journal.WORK["forward_sweeps"] += 1
        profits = []
        for number, step in enumerate(self.march(controls, 0, {})):
            profits.append(step.profits)
            if watch:
                watch(number, step)
            if keep and number % self.stride == 0:
                self.kept[number] = step.lightened()
        if keep:
            self.kept = {first: each for first, each in self.kept.items() if first <= number}
        return self.objective(np.concatenate(profits), step)

    def backward(self, controls: U) -> G:
        """Return the derivatives in the controls of the value that `forward` last computed."""
        journal.WORK["adjoint_sweeps"] += 1
        costate, gradient = self.final_costate(controls)
        for first in sorted(self.kept, reverse=True):
            if self.stride > 1:
                steps = [step.lightened() for step in islice(self.march(controls, first, {}), self.stride)]
                self.kept[first] = steps[0]
            else:
                steps = [self.kept[first]]
            while steps:
                journal.poll()
                costate = self.transposed(first + len(steps) - 1, steps.pop(), controls, costate, gradient)
        return gradient

    def lagrangian(self, controls: U, held: Mapping[int, S]) -> float:
        """Return the Lagrangian of this model at the steps that the adjoint of a slightly different one has `kept`."""
        profits = []
        imbalance = 0.0
        for step in self.march(controls, 0, held):
            profits.append(step.profits)
            imbalance += step.imbalance
        return self.objective(np.concatenate(profits), step) + imbalance
