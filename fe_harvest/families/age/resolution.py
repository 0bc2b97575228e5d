"""Which age cells and meshes a verb works on."""

import copy
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age.functionals.capacity import capacity_multiples
from fe_harvest.families.age.scheme.grid import AgeGrid
from fe_harvest.families.age.scheme.habitat import Habitat, hierarchy_for
from fe_harvest.families.age.scheme.scheme import PROBE_SHARE, Scheme
from fe_harvest.families.age.scheme.terms import Terms
from fe_harvest.families.age.scheme.window import Window
from fe_harvest.families.age.seasons import cells_for_seasons
from fe_harvest.geometry.levels import Levels
from fe_harvest.geometry.meshing.shapes import stretch
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model, inside
from fe_harvest.numerics.kernel import names_in
from fe_harvest.numerics.parallel import Comm, anywhere
from fe_harvest.runtime import journal
from fe_harvest.runtime.resources import require_memory
from fe_harvest.runtime.tasks import TaskPool

MOST_STEPS = 10**6
#: Formulas are checked with at least this share of the largest initial density, since they may divide by a stock.
_LEAST_CHECKED = 1e-3
#: The share of the age cells that a cycle keeps at least, when some are given up so that its steps divide its period.
_CELLS_KEPT = 0.85


def _grid(model: Model, cells: int) -> AgeGrid:
    return AgeGrid(model.number(model.oldest_age), cells)


class Resolution:
    def __init__(
        self, model: Model, comm: Comm, cells: int, steps: float, optimising: bool = True, copies: bool = True
    ) -> None:
        """With `copies`, each rank works on its own copy of a coarse mesh."""
        self.model = model
        self.comm = comm
        if model.period:
            fitted = cells_for_seasons(model, cells)
            steps = (steps if steps > 1 else model.period * cells / model.number(model.oldest_age)) * fitted / cells
            cells = fitted
        self.cells = cells
        self.steps = steps
        self.optimising = optimising
        if steps > MOST_STEPS:
            raise InputError(
                f"the horizon needs {steps:.3g} time steps, more than {MOST_STEPS}: lower `horizon` or age.cells"
            )
        self._require(cells, steps, 1)
        self.hierarchy = hierarchy_for(model, comm, self._bytes(cells, steps)) if model.domain else None
        self.levels = None
        if self.hierarchy:
            self.levels = Levels.with_copies(self.hierarchy, has_tasks=False) if copies else Levels(self.hierarchy)
        self.top = self.levels.counted.top if self.levels else 0
        if self.levels and self.levels.has_copies:
            journal.skip_levels(0)
        #: Whether the initial stock is a mere guess. The first scheme that is built then scales it for all.
        self._is_stationary = False
        self._terms: Terms | None = None
        self._multiples: list[float] | None = None

    @classmethod
    def stationary(cls, model: Model, comm: Comm) -> "Resolution":
        by_age = any("age" in control.varies for control in model.controls)
        usual = 40 if model.domain else 200 if model.period else 400 if by_age else 600
        resolution = cls(model, comm, model.age_cells or usual, 1)
        resolution._is_stationary = True
        return resolution

    @classmethod
    def evolving(
        cls, model: Model, comm: Comm, horizon: float, optimising: bool = True, copies: bool = True
    ) -> "Resolution":
        """Return the schemes of a path. By default they have between a dozen and a few hundred steps."""
        lives = horizon / model.number(model.oldest_age)
        steps = (60 if model.domain else 300) * (1 if optimising else 20)
        cells = np.clip(
            steps / lives, 24 if model.domain else 60, max(100 if model.domain else 200, min(12 / lives, 400))
        )
        cells = model.age_cells or 2 * int(np.ceil(cells / 2))
        return cls(model, comm, cells, np.ceil(cells * lives), optimising, copies)

    def _bytes(self, cells: int, steps: float) -> float:
        """Return the memory for each node: a step's tape, and the optimiser's vectors over all steps."""
        by_age = sum("age" in control.varies for control in self.model.controls)
        vectors = (12 if self.optimising else 2) * by_age * steps + 4 * len(self.model.species) * min(steps, 20)
        return 8.0 * cells * (60 * len(self.model.species) + vectors)

    def _require(self, cells: int, steps: float, nodes: int) -> None:
        what = f"{cells} age cells × {steps:.0f} time steps" + f" × {nodes} nodes" * (nodes > 1)
        require_memory(
            self.comm,
            nodes * self._bytes(cells, steps),
            what,
            "Lower age.cells" + ", or raise domain.size." * (nodes > 1),
        )

    def rough_scheme(self) -> Scheme:
        """Return a scheme that serves only to look at the model's formulas."""
        habitat = Habitat(self.model, self.levels.space(0) if self.levels else None)
        return Scheme(self.model, habitat, _grid(self.model, self.cells))

    def of_model(self, model: Model) -> "Resolution":
        """Return the same meshes and age cells for a model with other controls."""
        other = copy.copy(self)
        other.model = model
        other._terms = other._multiples = None
        return other

    def scheme(self, cells: int, level: int) -> Scheme:
        return self.scheme_on(cells, self.levels.space(level) if self.levels else None)

    def scheme_on(self, cells: int, space: Space | None) -> Scheme:
        self._require(cells, max(1, self.steps * cells / self.cells), space.size if space else 1)
        habitat = Habitat(self.model, space)
        grid = _grid(self.model, cells)
        scheme = Scheme(self.model, habitat, grid, self.optimising, self._terms, self._multiples)
        self._terms = scheme.terms
        for species, stock in zip(self.model.species, scheme.initial, strict=True):
            if anywhere(scheme.comm, stock < 0):
                raise InputError(f"species.{species.name}.initial is negative somewhere")
        window = Window(np.array([scheme.step / 2]))
        known = scheme.known(window)
        controls = [inside(*self.model.bounds(control, known), PROBE_SHARE) for control in self.model.controls]
        scheme.check(window, [np.maximum(stock, _LEAST_CHECKED * scheme.size) for stock in scheme.initial], controls)
        if self._is_stationary and self._multiples is None:
            self._multiples = self.tasks_on(scheme).once(partial(capacity_multiples, scheme))
            return Scheme(self.model, habitat, grid, self.optimising, scheme.terms, self._multiples)
        return scheme

    def tasks_on(self, scheme: Scheme) -> TaskPool:
        """Every iteration on a scheme that may be a rank's own copy must go through this."""
        space = scheme.habitat.space
        if self.levels is None or space is None:
            return TaskPool()
        tasks = self.levels.tasks_on(space)
        for each in (self.model, *self.model.controls, scheme, scheme.comm, scheme.habitat, scheme.terms):
            tasks.known(each)
        return tasks

    def finest(self) -> Scheme:
        return self.scheme(self.cells, self.top)

    def refinements(self) -> list[tuple[int, int]]:
        """Return the age cells and the mesh of each level. Each halves the cells before, in space too if it can."""
        if self.hierarchy and self.top == 0:
            journal.note("The error estimate covers age and time, but not the mesh, which has no coarser version.")
        coarser = range(max(1, min(self.top, 2)), 0, -1)
        levels = [(max(2, self.cells >> below), max(0, self.top - below)) for below in coarser]
        return [*levels, (self.cells, self.top)]

    def for_cycles(self, period: float, exact: bool) -> tuple[Scheme, Scheme]:
        """Return the schemes to search and to refine on. With `exact` their steps divide the period, nearly."""
        oldest = self.model.number(self.model.oldest_age)
        cells = self.model.age_cells or (
            self.cells if self.hierarchy else int(np.clip(100 * oldest / period, 100, 300))
        )
        if exact:
            near = range(int(_CELLS_KEPT * cells), cells + 1)
            cells = min(near, key=lambda n: (round(abs((n * period / oldest + 0.5) % 1 - 0.5), 6), -n))
        return self.scheme(max(4, cells // 2), max(0, self.top - 1)), self.scheme(cells, self.top)

    def varying(self, origin: Scheme, parameter: str) -> Callable[..., Scheme]:
        """Return the scheme at other values of a parameter, and of any `others`, on the same nodes."""
        model = self.model
        space = origin.habitat.space
        moving = names_in(
            *(term for s in model.species for term in (s.diffusion, *s.flow, *s.outflow.values(), *s.taxis.values()))
        )

        def scheme_at(value: float, others: Mapping[str, float] | None = None) -> Scheme:
            changes = {parameter: value, **(others or {})}
            changed = model
            for name, level in changes.items():
                if model.period and name in names_in(model.terms["period"], model.oldest_age):
                    raise InputError(f"{name} changes the period or age.max, and the time steps must divide both")
                changed = changed.at(name, level)
            reshapes = any(map(model.shape_depends_on, changes))
            if reshapes and space and changed.domain and changed.domain.corners is not None:
                stretch(space.tagged, changed.domain.corners)
                space.remeasure()
            habitat = Habitat(changed, space) if reshapes or moving & set(changes) else origin.habitat
            grid = origin.grid.stretched(changed.number(changed.oldest_age))
            return Scheme(changed, habitat, grid, origin.is_optimising, origin.terms, origin.multiples)

        return scheme_at
