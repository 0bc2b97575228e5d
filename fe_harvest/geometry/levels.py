"""Which ranks work on each mesh of a hierarchy: all of them, or one on its own copy."""

from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.runtime.tasks import TaskPool

#: A mesh is solved on one rank if it has so few cells for each, and no more than the second number in all.
_FEW_CELLS = 100
_MOST_CELLS = 5000


class Levels:
    """Without a `copy` every level is distributed, and those that have too few cells for that are left out."""

    def __init__(self, distributed: MeshHierarchy, copy: MeshHierarchy | None = None, has_tasks: bool = True) -> None:
        """If the coarsest mesh `has_tasks` for several ranks, it is a copy even where it could be distributed well."""
        self.distributed = distributed
        self._copy = copy
        self._has_tasks = has_tasks
        #: The hierarchy by which the levels are numbered.
        self.counted = copy or distributed
        self._tasks = TaskPool(distributed.comm) if copy else TaskPool()

    @classmethod
    def with_copies(cls, hierarchy: MeshHierarchy, has_tasks: bool = True) -> "Levels":
        """Return the levels, with copies on each rank if the coarsest mesh is small and is not the last."""
        is_wanted = hierarchy.comm.size > 1 and hierarchy.top + hierarchy.skipped > 0
        return cls(hierarchy, hierarchy.own_copy(hierarchy.degree) if is_wanted else None, has_tasks)

    @property
    def has_copies(self) -> bool:
        return self._copy is not None

    def space(self, level: int, degree: int | None = None, nodal: bool = False) -> Space:
        if self._copy is None or self._is_copied(level):
            return self.counted.space(level, degree, nodal)
        return self.distributed.space(level - self.distributed.skipped, degree, nodal)

    def _is_copied(self, level: int) -> bool:
        if level < max(self._has_tasks, self.distributed.skipped):
            return True
        first = self.counted.tagged(0)
        cells = first.cell_count * 2 ** (first.dimension * level)
        return level < self.counted.top and cells <= min(_FEW_CELLS * self.distributed.comm.size, _MOST_CELLS)

    def tasks_on(self, space: Space) -> TaskPool:
        """Every iteration on a copy must go through this. On any other space all ranks do each task together."""
        tasks = self._tasks if space.comm.size < self._tasks.comm.size else TaskPool()
        tasks.known(space)
        return tasks
