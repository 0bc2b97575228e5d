"""Equations without corners, whose roots SNES finds with a line search."""

from collections.abc import Callable

from fe_harvest.numerics.parallel import Array
from fe_harvest.solvers.continuation.systems import ParametrisedSystem
from fe_harvest.solvers.linear.ksp import Linear, Map
from fe_harvest.solvers.newton import NewtonSettings, newton


class SmoothSystem(ParametrisedSystem):
    def root(
        self, residual: Map, linearise: Callable[[Array], Linear], start: Array, most_steps: int
    ) -> tuple[Array, int]:
        return newton(self.comm, residual, linearise, start, NewtonSettings(self.tolerance, most_steps))
