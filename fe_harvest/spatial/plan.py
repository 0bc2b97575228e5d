"""The best path over all known targets, carried from the coarsest mesh to the finest."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.geometry.space import Space
from fe_harvest.model import Model
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.spatial.census import Census
from fe_harvest.spatial.constant import best_constant, revalued
from fe_harvest.spatial.fishery import Fishery
from fe_harvest.spatial.path import EXACT, ROUGH, Path, Router, value_scale
from fe_harvest.spatial.steady import State, moved, settle

#: The relative error allowed to the time steps in 1D, and elsewhere, where meshes err more.
TIME_TOLERANCES = (5e-6, 3e-5)


def rank_paths(
    census: Census, start: Array, tolerance: float, last_resort: bool = False
) -> tuple[list[tuple[Path, float]], list[dict[str, Any]]]:
    """Paths to the states of defect 0 with their time errors, best first, and the states not reached."""
    fishery = census.fishery

    def by_distance() -> list[State]:
        return sorted(census.states, key=lambda state: fishery.distance(state.fields, start))

    if by_distance()[0].defect:
        census.switch_from(by_distance()[0])
    targets = [state for state in by_distance() if state.defect == 0]
    paths: list[tuple[Path, float]] = []
    missed: dict[State, str] = {}
    # Long steps first for every target, since one out of reach would take many short ones.
    for shortest in (0.1, 5e-4):
        for target in targets:
            journal.say(f"seeking a path to the steady state of value {target.value:.6g}")
            try:
                with closing(Router(target)) as router:
                    router.sweeps.last_resort = last_resort
                    paths.append(router.resolve(router.find(start, shortest=shortest), tolerance))
                missed.pop(target, None)
            except SolverError as error:
                missed[target] = str(error)
        # A better state than any reached is worth the short steps.
        targets = [t for t in missed if all(t.value > path.target.value + 1e-9 * abs(t.value) for path, _ in paths)]
        targets = sorted(targets, key=lambda state: -state.value)[: 1 if paths else 3]
    paths.sort(key=lambda entry: (not fishery.is_physical(entry[0].fields), -entry[0].value))
    return paths, [{"target_value": t.value, "value": None, "reason": reason} for t, reason in missed.items()]


@dataclass
class Planner:
    model: Model
    hierarchy: MeshHierarchy
    tolerance: float | None = None
    thorough: bool = False
    #: The initial stock on a mesh, if it is not the model's.
    start: Callable[[Fishery], Array] | None = None
    #: An earlier run's path on a mesh, to take in place of a search.
    seed: Callable[[Fishery], tuple[Array, Array]] | None = None
    #: What is known beside the path itself. It is checkpointed with the path.
    facts: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._makers = self.hierarchy.spaces()
        # A saved state may sit on a ridge, from which its copy on a coarser mesh falls the other way.
        if self.start and self._makers[-1]().size <= 2000:
            self._makers = self._makers[-1:]
        self._fisheries: dict[int, Fishery] = {}

    def _space(self, level: int) -> Space:
        beyond = level - len(self._makers) + 1
        return self._makers[level]() if beyond <= 0 else self.hierarchy.space(self.hierarchy.top + beyond)

    def fishery(self, level: int) -> Fishery:
        if level not in self._fisheries:
            self._fisheries[level] = Fishery(self.model, self._space(level))
        return self._fisheries[level]

    def _start(self, fishery: Fishery) -> Array:
        return self.start(fishery) if self.start else fishery.initial

    def run(self) -> Path:
        self.fishery(0).require_control_law()
        level, path = self._resumed() or self._first()
        while level < len(self._makers) - 1 or (self.tolerance and not self._meets(path, self.tolerance)):
            level += 1
            path = self._carried(path, self.fishery(level), level)
            self._fisheries.pop(level - 1, None)
        if len(self.facts["values"]) == 1:
            self._check_on_richer_space(path)
        elif self.facts["best_constant"]:
            self.facts["best_constant"] = revalued(self.facts["best_constant"], path)
        return path

    def _check_on_richer_space(self, path: Path) -> None:
        journal.say("estimating the mesh's error with elements of one degree more")
        fishery = Fishery(self.model, self.hierarchy.richer())
        try:
            self.facts["mesh_error"] = 2 * abs(self._carried(path, fishery, None).value - path.value)
        except SolverError:
            self.facts["mesh_error"] = 2 * abs(path.target.on(fishery).value - path.target.value)
            journal.note(
                "The path was not found again with richer elements, so it may hinge on the exact initial stock. "
                "The mesh's error is estimated from the target alone, and may be larger."
            )

    def errors(self, path: Path) -> dict[str, float]:
        values = self.facts["values"]
        mesh = abs(values[-1] - values[-2]) if len(values) > 1 else self.facts.get("mesh_error", np.inf)
        horizon = np.exp(-path.grid.discount * path.grid.edges[-1]) * path.gap * value_scale(path)
        return {"time_step": 2 * self.facts["time_change"], "horizon": float(horizon), "mesh": mesh}

    def _meets(self, path: Path, tolerance: float) -> bool:
        if len(self.facts["values"]) == 1:
            self._check_on_richer_space(path)
        errors, allowed = self.errors(path), tolerance * value_scale(path)
        if errors["time_step"] + errors["horizon"] > allowed:
            raise SolverError(f"the time grid cannot reach a tolerance of {tolerance:g}: ask for a larger one")
        return sum(errors.values()) <= allowed

    def _time_tolerance(self, fishery: Fishery) -> float:
        return min(TIME_TOLERANCES[fishery.space.tagged.dimension > 1], (self.tolerance or 1) / 8)

    def _first(self) -> tuple[int, Path]:
        """A mesh may be too coarse to have a solution, so the next is tried before giving up."""
        for level in range(min(2, len(self._makers))):
            fishery = self.fishery(level)
            try:
                path = self._seeded(fishery) if self.seed else self._searched(fishery, level)
                break
            except SolverError:
                if level == min(2, len(self._makers)) - 1 or self._space(level + 1).size > 50_000:
                    raise
        with closing(Router(path.target)) as router:
            while self.tolerance and np.exp(-path.grid.discount * path.grid.edges[-1]) * path.gap > self.tolerance / 8:
                path = router.solve(path.start, path.grid.extended(), path.on(path.grid.extended()))
            if level == len(self._makers) - 1:
                path = router.solve(path.start, path.grid, path.fields, EXACT)
        self.facts |= {"values": [path.value], "best_constant": best_constant(path)}
        self._hold(f"path-{level}", path, path.fields, done=True)
        return level, path

    def _searched(self, fishery: Fishery, level: int) -> Path:
        start, name = self._start(fishery), f"states-{level}"
        journal.say(f"looking for steady states on {fishery.space.size} nodes")
        if saved := journal.recall(name, fishery.space):
            census = Census(fishery, [settle(fishery, saved[1][..., i]) for i in range(saved[1].shape[2])])
        else:
            census = Census(fishery)
            census.search() if self.thorough else census.look_around(start)
            states = np.stack([state.fields for state in census.states], axis=-1)
            journal.hold(name, fishery.space, lambda: ({}, states))
        paths, missed = rank_paths(census, start, self._time_tolerance(fishery))
        if not paths:
            if not self.thorough:
                census.search()
            paths, missed = rank_paths(census, start, self._time_tolerance(fishery), last_resort=True)
        if not paths:
            tried = "; ".join(miss["reason"] for miss in missed[:3]) or "every state found has a positive defect"
            raise SolverError(
                f"no path from the initial stock reaches any of the {len(census.states)} steady states "
                f"found: {tried}. The best policy may cycle or exhaust the stock. Try an `initial` stock "
                "nearer to a state of `steady --all`, or a smaller domain.size"
            )
        (best, change), *others = paths
        rivals = [{"target_value": path.target.value, "value": path.value} for path, _ in others]
        self.facts = {
            "time_change": change,
            "rivals": rivals + missed,
            "lead": best.value - others[0][0].value if others else None,
        }
        return best

    def _seeded(self, fishery: Fishery) -> Path:
        assert self.seed is not None
        edges, fields = self.seed(fishery)
        with closing(Router(settle(fishery, fields[..., -1]))) as router:
            saved = Path(
                router.target, fields[:, : fishery.count, 0], TimeGrid(edges, fishery.discount), fields[..., 1:]
            )
            path, change = router.resolve(router.find(self._start(fishery), near=saved), self._time_tolerance(fishery))
        self.facts = {"time_change": change, "rivals": [], "lead": None}
        return path

    def _carried(self, path: Path, fishery: Fishery, level: int | None) -> Path:
        journal.say(f"refining to {fishery.space.size} nodes × {len(path.grid.times)} times")
        guess = Path(
            path.target.on(fishery), self._start(fishery), path.grid, moved(path.target.fishery, path.fields, fishery)
        )
        return self._solved(guess, level)

    def _solved(self, guess: Path, level: int | None) -> Path:
        """A path that only leads to a finer one, or checks one, is solved roughly: its value is still accurate."""
        name = None if level is None else f"path-{level}"
        tolerance = ROUGH / 10 if level is None or level < len(self._makers) - 1 else EXACT

        def watch(fields: Array) -> None:
            if name:
                self._hold(name, guess, fields, done=False)

        with closing(Router(guess.target)) as router:
            try:
                path = router.solve(guess.start, guess.grid, guess.fields, tolerance, watch=watch)
            except SolverError:
                router.sweeps.last_resort = True
                path = router.find(guess.start)
                path = router.solve(guess.start, guess.grid, path.on(guess.grid), tolerance, max_steps=25)
        if name:
            self.facts["values"] = [*self.facts["values"], path.value]
            self._hold(name, path, path.fields, done=True)
        return path

    def _hold(self, name: str, path: Path, fields: Array, done: bool) -> None:
        facts = self.facts | {"edges": path.grid.edges, "done": done}
        target, space = path.target.fields, path.target.fishery.space
        journal.hold(name, space, lambda: (facts, np.concatenate([fields, target[..., None]], axis=2)))

    def _resumed(self) -> tuple[int, Path] | None:
        level = next((level for level in range(30, -1, -1) if journal.has(f"path-{level}")), None)
        saved = None if level is None else journal.recall(f"path-{level}", self._space(level))
        if level is None or saved is None:
            return None
        (self.facts, values), fishery = saved, self.fishery(level)
        grid = TimeGrid(np.array(self.facts.pop("edges")), fishery.discount)
        path = Path(
            settle(fishery, values[..., -1]), self._start(fishery), grid, values[..., :-1], self.facts["values"][-1]
        )
        return level, path if self.facts.pop("done") else self._solved(path, level)
