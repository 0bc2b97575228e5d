"""What `solve` is asked for."""

from dataclasses import dataclass

from fe_harvest.families.spatial.discrete.meshes import Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions import saved
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Saved


@dataclass(frozen=True)
class Request:
    model: Model
    meshes: Meshes
    tolerance: float | None = None
    #: Whether every search is made, however long it takes.
    thorough: bool = False
    #: Earlier runs: one whose last stock is the first here, and one whose path is the first guess.
    start: Saved | None = None
    seed: Saved | None = None
    #: Whether the best constant effort is sought too.
    compares: bool = True
    #: Whether the first optimum will do, without any evidence.
    quick: bool = False

    def first_stock(self, problem: DiscreteProblem) -> Array:
        return saved.stock(self.start, problem) if self.start else problem.initial
