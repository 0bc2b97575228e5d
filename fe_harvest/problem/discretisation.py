"""The interface that a family supplies, and against which `analyses/best_path.py` is written."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.kernel import Expr
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.grids import Grids, Storage
from fe_harvest.problem.search import Plan, Search, Starts
from fe_harvest.problem.summaries import Check, ConstantEffort
from fe_harvest.runtime.tasks import TaskPool

#: A total may pass its limit by this share, which the errors of a simulation explain.
LIMIT_GRACE = 2e-3
#: The shares of their sizes at which all controls are scanned together.
_SCANNED = np.array([0.0, 0.2, 0.9])


@dataclass(eq=False)
class Refined[P: Plan]:
    """A local optimum that was solved on every level."""

    plan: P
    #: The same optimum on the first level.
    coarse: P
    #: The parts of the error estimate.
    errors: dict[str, float]

    @property
    def error(self) -> float:
        return sum(self.errors.values())


@dataclass(frozen=True)
class Trial:
    """What one constant effort gives."""

    #: It is −∞ if the stock could not be computed.
    value: float
    #: How far the tightest limit is from being broken, as a share of its total. It is negative if one is broken.
    slack: float = 1.0
    #: Whether it exhausts a stock that the optimum keeps.
    exhausts: bool = False
    #: Whether the stock changes so abruptly that it takes many short steps to follow.
    is_abrupt: bool = False


@dataclass
class ConstantEfforts(ABC):
    """The policies that hold each control at one level, as far as its bounds allow, from the stock of some plan."""

    names: list[str]
    #: For each control, the least and the greatest level that its bounds allow anywhere.
    ranges: Array
    #: The levels from which the search starts, and the changes of them that matter to the value.
    first: Array
    units: Array
    #: The typical size of each control, over which a scan spreads if its range is wider.
    sizes: Array
    #: The share of the value to which the best levels are sought.
    accuracy: float
    has_limits: bool = False
    tasks: TaskPool = field(default_factory=TaskPool)
    #: Whether the whole range has been covered already, by a scan of the family's or by ascents from across it.
    is_covered: bool = False
    #: The ranks that simulate together, and words that tell these grids from others for the same plan.
    comm: Comm = field(default_factory=lambda: MPI.COMM_SELF)
    grids: str = ""

    def scan(self) -> Array:
        """Return rows of levels that are spread over all controls jointly, and owe nothing to the optimum.

        They are a Latin hypercube, whose first rows are its diagonal.
        """
        count = len(self.names)
        shares = np.tile(_SCANNED[:, None], count)
        if count > 1:
            strata = np.tile((np.arange(2 * count) + 0.5) / (2 * count), (count, 1))
            shares = np.vstack([shares, np.random.default_rng(0).permuted(strata**2, axis=1).T])
        low, high = self.ranges.T
        first = np.where(np.isfinite(low), low, np.minimum(high - self.sizes, 0.0))
        return np.asarray(first + shares * np.minimum(high - first, self.sizes))

    @abstractmethod
    def trial(self, levels: Array, like: Trial | None = None) -> Trial:
        """Simulate these levels. `like` is what they gave on other grids."""

    @abstractmethod
    def gradient(self, levels: Array) -> Array:
        """Return the derivatives of the value at the levels of the latest trial, by the adjoint."""

    def close(self) -> None:  # noqa: B027
        """Free what the simulations hold."""


class Envelope(ABC):
    """The Lagrangian at one optimum as a function of the parameters, with all unknowns and multipliers held."""

    parameters: Mapping[str, float]
    #: The case's formulas, by key.
    terms: Mapping[str, Expr]
    #: Whether the objective is a long-run mean.
    is_mean: bool
    #: The Lagrangian at the case's own parameters.
    here: float

    @abstractmethod
    def __call__(self, name: str, value: float) -> float:
        """Return the Lagrangian with this one parameter changed."""

    def offsets(self, name: str) -> Array | None:
        """Return the changes over which a slope must be fitted, for a parameter that acts in jumps on the grid."""
        return None


class Curvature(NamedTuple):
    """The result of a second-order test."""

    #: How many independent small changes of the policy raise the value.
    uphill: int
    #: How many directions were tried, unless it was all of them.
    tried: int | None = None


class Replay(NamedTuple):
    """What a plan's efforts earn when they are applied without feedback, on other time steps."""

    #: It is −∞ if the stock could not be computed.
    earned: float
    #: How much of a difference from the plan's value the other grid explains.
    allowance: float = 0.0


@dataclass(frozen=True)
class Screening:
    """Which rough optima are refined beside the best. All three are shares of the value."""

    #: An optimum is refined if it is behind by less than this, plus twice the error of rough values.
    close: float = 2e-3
    #: The error that rough values are taken to have, until one of them has been refined.
    rough_error: float = 0.05
    #: Optima whose rough values differ by less than this are mirror images, of which one is refined.
    twins: float = 0.0


class Discretisation[P: Plan](ABC):
    """One model of one family, with all that is needed to find and judge its best path.

    P is the family's record of a plan. It must compare by identity, and be picklable if tasks return it.
    """

    storage: Storage[P]
    screening = Screening()
    #: What turns an amount of a plan's value into one of the objective that is reported.
    per_value = 1.0

    # The search from several starts.

    @abstractmethod
    def first_guesses(self, search: Search[P]) -> Iterator[Starts[P]]:
        """Yield the starts. Each group has been tried, and is in `search`, before the next is asked for."""

    def further_guesses(self, search: Search[P], best: P | None) -> Iterator[Starts[P]]:
        """Yield more starts once the best refined plan is known, or none could be refined."""
        yield from ()

    def challengers(self, search: Search[P], best: P, constant: ConstantEffort) -> Iterator[Starts[P]]:
        """Yield starts from those simple policies that cast doubt on the best plan, such as the best constant one."""
        yield from ()

    @abstractmethod
    def are_same(self, one: P, other: P) -> bool:
        """Return whether two optima of the search are one plan on like grids."""

    def polished(self, rough: P) -> P | None:
        """Return a new optimum of the search as it is kept, or None if it is no admissible plan."""
        return rough

    def failure(self, search: Search[P], others: Sequence[SolverError]) -> Exception:
        """Return the error for a search that led to no plan. `others` arose while refining."""
        return SolverError("; and ".join(dict.fromkeys(map(str, [*search.failures, *others]))))

    # Refinement.

    @abstractmethod
    def grids(self, rough: P) -> Sequence[Grids[P]]:
        """Return the ways to refine this optimum. Each is tried if those before it fail."""

    def sharpened(self, rough: P) -> P:
        """Return the optimum with a better value than its rough one, if that costs far less than refining it."""
        return rough

    def rough_excess(self, rough: P) -> float:
        """Return how much of a rough optimum's value may be owed to its being solved only in part."""
        return 0.0

    def versions(self, plan: P, optima: Sequence[P]) -> list[P]:
        """Return those of the search's optima that are this refined plan on rougher grids."""
        return []

    def tasks_on(self, plan: P) -> TaskPool:
        """Return the pool for work on this plan's grid."""
        return TaskPool()

    # The analyses.

    @abstractmethod
    def constant_efforts(self, plan: P) -> ConstantEfforts:
        """Return the constant policies on this plan's grid."""

    def rough_constant_efforts(self, plan: P) -> ConstantEfforts | None:
        """Return them on a rougher grid for the search, if there is one."""
        return None

    def is_dear(self, plan: P, trial: Trial) -> bool:
        """Return whether repeating this trial on the plan's grid would cost more than the plan did."""
        return False

    @abstractmethod
    def replayed(self, best: Refined[P]) -> Replay:
        """Simulate the efforts of the optimum on its first level."""

    def errors_after(self, best: Refined[P], replay: Replay) -> dict[str, float]:
        """Return the parts of the error estimate, with any that the replay shows to be larger."""
        return best.errors

    @abstractmethod
    def curvature(self, best: Refined[P], versions: Sequence[P]) -> Curvature | None:
        """Make the second-order test on the optimum or on one of its rough versions. None if it cannot be made."""

    def own_checks(self, best: Refined[P]) -> list[Check]:
        """Return the checks that only this family can make."""
        return []

    def where(self, plan: P) -> str:
        """Return words for this plan's grid that can end a clause, such as " on 49 nodes"."""
        return ""
