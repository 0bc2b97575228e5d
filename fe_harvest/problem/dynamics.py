"""What a family supplies for fits and harvest rules: its stocks from one period to the next, for a batch at once.

Every array has the batch as its last axis. An input for the whole water is shaped (batch), and a field (node, batch).
A simulation whose equations have no solution becomes NaN, or raises a `SolverError` for its whole batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fe_harvest.numerics.kernel import Expr, Values
from fe_harvest.numerics.parallel import Array, Comm, Halo
from fe_harvest.numerics.patch import Patch
from fe_harvest.problem.outcome import Outcome, Saved, Summary

#: Readings that every model has: the profit per unit of time, and what the stocks are worth at a horizon.
PROFIT = "@profit"
TERMINAL = "@terminal"
#: Formulas see the ends of a step this share of a period inside it, so that a jump there stays on its own side.
INSIDE = 1e-9


def reading(kind: str, name: str) -> str:
    """Return the name of the reading of a species' "stock" or "catch" in all the water, or of a mean "effort"."""
    return f"@{kind}_{name}"


@dataclass(frozen=True)
class Vocabulary:
    """The names of a model that a rule or an observation may use."""

    species: tuple[str, ...]
    controls: tuple[str, ...]
    #: Those with one value for the whole water, and those that vary with the place or the age.
    whole: frozenset[str]
    local: frozenset[str]
    #: Those of both that the efforts change at once, so that they are not known when a period starts.
    flows: frozenset[str]
    #: The local ones that vary with the age, and the controls that vary with the place.
    by_age: frozenset[str] = frozenset()
    by_place: frozenset[str] = frozenset()
    #: The controls that take fish.
    harvests: tuple[str, ...] = ()


@dataclass(frozen=True)
class Drive:
    """What drives a batch of simulations, and what is read from them."""

    #: Each control's formula, which the family holds within its bounds.
    policy: Mapping[str, Expr]
    #: The names whose values differ within the batch: parameters, noise, and the policy's own symbols.
    inputs: frozenset[str]
    #: The local names that are read, and all that are looked at when a period starts.
    local: frozenset[str] = frozenset()
    seen: frozenset[str] = frozenset()
    #: The inputs that are noise.
    noise: frozenset[str] = frozenset()
    #: The relative residual of implicit equations.
    tolerance: float = 1e-10
    #: The inputs in which no derivative is wanted.
    constant: frozenset[str] = frozenset()


class Quadrature(NamedTuple):
    """The times of a period at which readings are taken."""

    times: Array
    weights: Array
    #: Gives the weights that take the readings to a time of the period.
    at: Callable[[float], Array]


#: Takes the derivatives of an objective in the new state and in the readings, and gives those in the old state and in
#: the inputs.
type Pullback = Callable[[Array, Values], tuple[Array, Values]]


@dataclass(eq=False)
class Period:
    """A period that has been simulated."""

    state: Array
    #: Whole ones are shaped (time, batch), and local ones (owned node, age, time, batch).
    readings: Values
    pullback: Pullback
    #: What helps to solve the same period again under slightly different inputs.
    guesses: list[object] = field(default_factory=list)


class Dynamics(ABC):
    """One model under one `Drive`, on one mesh and with one time step. Close it to free its solvers."""

    #: The ranks that share its nodes, those nodes, and each owned one's share of the water.
    comm: Comm
    patch: Patch
    halo: Halo
    volumes: Array
    #: The parameters, and the coordinates and measured fields at the owned nodes, shaped (node, 1).
    known: Values
    period: float
    #: The most simulations of a batch, and about the bytes that one of them keeps in a period for its adjoint.
    batch_size: int
    bytes_kept: float

    @abstractmethod
    def start(self, inputs: Values, batch: int) -> tuple[Array, Callable[[Array], Values]]:
        """Return the initial state, and the map from a derivative in it to those in the inputs."""

    @abstractmethod
    def state_of(self, saved: Saved) -> Array:
        """Return the state that an earlier run ended with, as a batch of one."""

    @abstractmethod
    def quadrature(self, number: int) -> Quadrature: ...

    @abstractmethod
    def advance(self, state: Array, number: int, inputs: Values, like: Period | None = None) -> Period:
        """Simulate the period of this number, from the state at its start."""

    def advance_through(self, state: Array, count: int, inputs: Values) -> Period | None:
        """Simulate the first periods as one, if that is quicker. Inputs by period are shaped (period, batch)."""
        return None

    @abstractmethod
    def seen(
        self, state: Array, number: int, inputs: Values
    ) -> tuple[Values, Callable[[Values], tuple[Array, Values]]]:
        """Return the drive's `seen` names when this period starts, with the map that pulls derivatives back."""

    @abstractmethod
    def described(self, state: Array, number: int, inputs: Values) -> Outcome:
        """Return the state of a batch of one, as a state's summary and as fields or a table."""

    def scaled(self, state: Array, factors: Mapping[str, Array]) -> Array:
        """Return the state with each species multiplied. By default they lie along the last axis but one."""
        return np.asarray(state * np.array(list(factors.values())))

    def age_weights(self, name: str, ages: Array) -> Array:
        """Return the weights that take a local reading to these ages, shaped (age asked for, age of the reading)."""
        return np.ones((len(ages), 1))

    def facts(self) -> Summary:
        """Return what the summary says of the mesh."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Free what depends on the last batch."""


class Simulator(ABC):
    """One model, from which `Dynamics` are made on finer and finer grids."""

    vocabulary: Vocabulary
    parameters: Mapping[str, float]
    #: Each formula by its key.
    terms: Mapping[str, Expr]
    #: The length of a period, or 1 without seasons, and what a unit of time later is worth now.
    period: float
    discount_factor: float
    horizon: float | None
    #: The time from which no formula changes with the years.
    settling_time: float
    #: Whether its clock t starts again with each period, and whether it has a water.
    has_seasons: bool
    has_space: bool
    #: Whether its periods are single steps, whose readings hold from their start to their end.
    is_yearly: bool = False
    #: The first age, and that at which the last class ends.
    ages: tuple[float, float] = (0.0, 0.0)

    @property
    def is_cheap(self) -> bool:
        """Whether a batch of simulations costs hardly more than one."""
        return self.is_yearly or not (self.has_space or self.vocabulary.by_age)

    @property
    @abstractmethod
    def limits(self) -> "list[Bound]": ...

    @abstractmethod
    def dynamics(self, drive: Drive, periods: int, mesh: int = -1, halvings: int = 0, copies: bool = False) -> Dynamics:
        """Return those on the mesh of this number, with the steps halved so often.

        With `copies`, each rank has the whole mesh for simulations of its own.
        """

    def mesh_sizes(self) -> list[int]:
        """Return the nodes of each mesh, from the coarsest."""
        return [1]

    @abstractmethod
    def bounds(self, control: str) -> tuple[Expr | None, Expr | None]: ...

    def values_at(self, places: Array, ages: Array | None) -> Values:
        """Return coordinates and measured fields at these places and ages, shaped (place, 1)."""
        return {} if ages is None else {"@a": ages[:, None]}

    def placed(self, coordinates: Array, crs: str | None) -> Array:
        """Return the places of a file in the water's coordinates."""
        return coordinates


class Bound(NamedTuple):
    """One side of a limit on a total."""

    key: str
    name: str
    #: Formulas in whole readings. The limit holds where sign · (total − level) is not negative.
    total: Expr
    level: Expr
    sign: int
    per_period: bool = False
