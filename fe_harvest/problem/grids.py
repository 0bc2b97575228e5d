"""What refinement asks of a family: ever finer grids for one plan."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.search import Plan
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool

#: Offers the plan that a function gives for a checkpoint, while that plan is still being solved.
type Hold[P] = Callable[[Callable[[], P]], None]


@dataclass
class Changes:
    """How far refining has moved the value so far. It is checkpointed with the plan."""

    #: The value on each level.
    values: list[float] = field(default_factory=list)
    #: The change from halving every time step.
    time_step: float = 0.0
    #: The change that a longer horizon made, or is expected to make.
    horizon: float = 0.0


class Storage[P](Protocol):
    """How a family's plans are written to checkpoints."""

    def nodes(self, plan: P) -> journal.Nodes:
        """Return where the rows of this plan's snapshot lie."""

    def snapshot(self, plan: P) -> journal.Snapshot:
        """Return the plan as facts for JSON, and an array with a row for each owned node."""

    def restored(self, checkpoint: journal.Checkpoint) -> P:
        """Return the plan of which this is the snapshot."""


class Grids[P: Plan](ABC):
    """The levels on which one plan is solved, coarsest first.

    A level is a mesh with its age cells. The horizon and the time steps are settled on the first level, and the others
    keep them. The defaults suit a family that has none of these to refine.
    """

    #: How many levels the case asks for.
    count: int = 1
    #: The part of the error estimate that `adapted` makes smaller.
    adapted_part: str = "mesh"

    def on_first_level(self, rough: P) -> tuple[TaskPool, Callable[[], P]]:
        """Return the task that solves a rough optimum on the first level, and the pool for all work on that level."""
        return TaskPool(), lambda: rough

    def starts_from(self, coarse: P) -> None:  # noqa: B027 (most families have no use for it)
        """Take note of the optimum on the first level, before it is carried to the others."""

    def carried(self, plan: P, level: int, hold: Hold[P]) -> P:
        """Return the optimum on this level, from a plan on it or on the level before."""
        raise NotImplementedError

    def finished(self, plan: P) -> P:
        """Return a plan on the last level, solved as exactly as an answer must be."""
        return plan

    def horizon_suffices(self, plan: P) -> bool:
        """Return whether it is plain without another solve that a longer horizon would change nothing."""
        return True

    def with_longer_horizon(self, plan: P) -> tuple[P, float]:
        """Return the optimum with up to twice the horizon, and the discount factor of the horizon before."""
        raise NotImplementedError

    def allowed_horizon_change(self, plan: P) -> float:
        """Return the change of the value below which a horizon is long enough, even if the plan has not settled."""
        return 0.0

    def time_steps(self, plan: P) -> "TimeSteps[P] | None":
        """Return how the plan's time steps are refined, if they can be chosen apart from the level."""
        return None

    def adapted(self, plan: P, changes: Changes, allowed: float) -> list[P]:
        """Return the optima on a few further levels, the last of which should err by less than `allowed`."""
        raise NotImplementedError

    @abstractmethod
    def errors(self, plan: P, changes: Changes) -> dict[str, float]:
        """Return the parts of the error estimate of a plan on the latest level."""


class TimeSteps[P](Protocol):
    """The time steps of plans on one level."""

    @property
    def tolerance(self) -> float:
        """The share of the value by which the time steps may err."""

    @property
    def is_checked(self) -> bool:
        """Whether steps that the indicators accept are all halved once, to see what that changes."""

    def indicators(self, plan: P) -> Array:
        """Return roughly what each step adds to the error of the value."""

    def split(self, plan: P, steps: Array | slice, guess: P) -> P:
        """Return the optimum with these steps of the plan halved, starting from `guess`."""

    def fitted(self, plan: P) -> P:
        """Return the optimum on steps that end where its controls jump."""
