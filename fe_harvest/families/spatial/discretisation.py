"""A spatial model behind the interface that the search for the best path is written against."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fe_harvest.errors import InputError, SolverError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.approach import approached
from fe_harvest.families.spatial.guesses.direct_ascent import DirectAscent, valued
from fe_harvest.families.spatial.guesses.policies import FISHING_OUT, SimplePolicy
from fe_harvest.families.spatial.guesses.targets import path_to_best_target, path_to_first_target
from fe_harvest.families.spatial.long_run import LongRun, target_of
from fe_harvest.families.spatial.optimisation.barrier_solve import SEEDED, interior_point
from fe_harvest.families.spatial.optimisation.grids import PathStorage, SpatialGrids, grids_of, problem_like
from fe_harvest.families.spatial.optimisation.infeasibility import Infeasible, no_optimum
from fe_harvest.families.spatial.optimisation.local_solve import ACCURACY, first_problem, solved
from fe_harvest.families.spatial.request import Request
from fe_harvest.families.spatial.simulation.valuation import SEARCHING, VALUING, TiedEfforts, replayed
from fe_harvest.families.spatial.solutions import saved, time_grids
from fe_harvest.families.spatial.solutions.maximum_principle import maximum_principle
from fe_harvest.families.spatial.solutions.second_order import is_concave
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted
from fe_harvest.families.spatial.solutions.structure import has_control_law, reaches_floor
from fe_harvest.model.fishery import Model
from fe_harvest.problem.discretisation import Curvature, Discretisation, Refined, Replay, Screening, Trial
from fe_harvest.problem.search import FirstGuess, Found, NoSuchPlan, Search, Starts
from fe_harvest.problem.summaries import Check, ConstantEffort
from fe_harvest.runtime import journal
from fe_harvest.runtime.tasks import TaskPool


@dataclass(frozen=True)
class MeshLimits:
    """The numbers of nodes up to which the dearer parts of the search are run."""

    #: Beside paths to steady states, direct ascent runs by default on at most this many nodes.
    most_direct_nodes: int = 4000
    #: A path to a steady state from a saved stock is sought on the finest mesh alone, if that is this small.
    small_mesh: int = 2000
    #: If the coarsest mesh has no path to a steady state the next is tried, up to this many nodes.
    second_try: int = 50_000
    #: On more nodes than this, simulating an abrupt collapse costs more than the optimal path.
    most_simulated: int = 5000


_SETTINGS = MeshLimits()
#: Plans are the same if their stocks never differ by more than this share: on like grids, and on unlike ones.
SAME_PLAN = 0.02
_SAME_ACROSS_GRIDS = 0.15


class SpatialDiscretisation(Discretisation[Solution]):
    """Its first guesses are simple policies, paths to steady states, and earlier runs.

    `mean_of` is the model without a discount, if the request's stands in for it with a vanishing one.
    """

    def __init__(self, request: Request, mean_of: Model | None = None) -> None:
        self.request = request
        self.meshes = request.meshes
        self.mean_of = mean_of
        self.first = first_problem(request.model, request.meshes)
        self.tasks = self.meshes.tasks_on(self.first.space)
        self.tasks.known(request.model)
        self.direct = DirectAscent(self.tasks.known(self.first), request.first_stock(self.first), self.tasks)
        self.storage: PathStorage = PathStorage(self.first, self.meshes, request.first_stock, self._recovered)
        self.screening = Screening(twins=2e-5 if self.first.space.dimension else 0.0)
        self.per_value = request.model.discount if mean_of else 1.0
        self._seeks_targets = has_control_law(self.first) and not request.model.horizon and not mean_of
        self._has_persisted = False
        self._targets: dict[Solution, LongRun | None] = {}

    def _recovered(self) -> DiscreteProblem:
        assert self.direct.recovery is not None
        return self.direct.recovery.problem

    def first_guesses(self, search: Search[Solution]) -> Iterator[Starts[Solution]]:
        request = self.request
        yield from self._from_earlier_runs(search)
        seeks_targets = self._seeks_targets and not request.seed
        if seeks_targets and request.quick:
            problem = self._eliminated()
            nearest = partial(path_to_first_target, problem, request.first_stock(problem))
            guess = FirstGuess("the path to a steady state", nearest, is_accurate=True)
            yield Starts([guess], self.meshes.tasks_on(problem.space))
        if self._seeks_targets and not request.thorough and self.first.space.size > _SETTINGS.most_direct_nodes:
            search.remark = "The coarsest mesh is too large for direct ascent to run by default. Add --all to run it."
            if seeks_targets:
                yield self._to_targets(search)
            return
        yield from self.direct.rebuilding(search)
        fishing_out = self.direct.guess(search, FISHING_OUT)
        # A global optimum on a floor is no path of the canonical system, which knows no floors.
        if not seeks_targets or any(
            reaches_floor(plan) and is_concave(plan) for plan in self.direct.optima(search)[:1]
        ):
            yield Starts([fishing_out], self.tasks)
        elif (to_targets := self._to_targets(search)).tasks is self.tasks:
            yield Starts([fishing_out, *to_targets.guesses], self.tasks)
        else:
            yield Starts([fishing_out], self.tasks)
            yield to_targets
        was_missed = any(not self.versions(plan, search.optima) for plan in search.optima)
        yield from self.direct.between_extremes(search, request.thorough, doubts=was_missed or search.leaves_doubt)

    def further_guesses(self, search: Search[Solution], best: Solution | None) -> Iterator[Starts[Solution]]:
        if best:
            yield self.direct.reconsidered(search, best)
            return
        if not self.direct.has_begun:
            yield from self.direct.rebuilding(search)
            yield Starts([self.direct.guess(search, FISHING_OUT)], self.tasks)
            yield from self.direct.between_extremes(search, self.request.thorough, doubts=False)
        if self._seeks_targets:
            known = len(search.optima)
            if self.direct.optima(search):
                # The first search for targets gave up early, because direct ascent had a plan.
                yield self._to_targets(search, persists=True)
            has_finer = self.meshes.count() > 1 and self.meshes.space(1).size <= _SETTINGS.second_try
            if len(search.optima) == known and has_finer:
                yield self._to_targets(search, persists=True, level=1)

    def challengers(
        self, search: Search[Solution], best: Solution, constant: ConstantEffort
    ) -> Iterator[Starts[Solution]]:
        if constant["gain"] < -constant.get("error_estimate", 0.0) - self.screening.close * best.value_scale:
            policy = SimplePolicy("the best constant effort", 1.0, levels=tuple(constant["controls"].values()))
            yield Starts([self.direct.guess(search, policy, may_end=False)], self.tasks)

    def _eliminated(self, level: int = 0) -> DiscreteProblem:
        """Return the problem on which paths to steady states are sought."""
        # A saved state may sit on a ridge, from which its copy on a coarser mesh falls the other way.
        is_delicate = self.request.start and self.meshes.finest().size <= _SETTINGS.small_mesh
        space = self.meshes.finest() if is_delicate else self.meshes.space(level)
        return problem_like(self.first, space, False, self.meshes)

    def _to_targets(self, search: Search[Solution], persists: bool = False, level: int = 0) -> Starts[Solution]:
        problem = self._eliminated(level)
        start = self.request.first_stock(problem)

        def optimise() -> Found[Solution]:
            is_persistent = persists or not self.direct.optima(search)
            return path_to_best_target(problem, start, self.request.thorough, is_persistent)

        name = "paths to steady states" + " on a finer mesh" * level
        return Starts([FirstGuess(name, optimise, is_accurate=True)], self.meshes.tasks_on(problem.space))

    def _from_earlier_runs(self, search: Search[Solution]) -> Iterator[Starts[Solution]]:
        """Yield the user's seed, and the path in a checkpoint of format 1."""
        seed = self.request.seed
        if seed and self._seeks_targets:
            problem = self._eliminated()
            start = self.request.first_stock(problem)
            near = saved.path(seed, problem)
            guess = FirstGuess("the seed", lambda: solved(approached(start, near)), is_accurate=True, is_chosen=True)
            yield Starts([guess], self.meshes.tasks_on(problem.space))
        if seed and not search.optima:
            rough = saved.guess(seed, self.first, time_grids.path_closure(self.first), self.direct.start)
            ascend = partial(interior_point, rough, ACCURACY.barrier_on_the_way, SEEDED)
            yield Starts([FirstGuess("the seed", ascend, is_chosen=True)], self.tasks)
        if checkpoint := journal.old_checkpoint(r"(path|plan\d*)-\d"):
            old = self.storage.restored(checkpoint)
            guess = FirstGuess("the checkpoint", partial(solved, old), is_accurate=True)
            yield Starts([guess], self.meshes.tasks_on(old.problem.space))

    def are_same(self, one: Solution, other: Solution) -> bool:
        is_alike = one.problem.formulation.controls == other.problem.formulation.controls
        return is_alike and self.direct.distance(one, other) <= SAME_PLAN

    def polished(self, rough: Solution) -> Solution | None:
        return valued(rough) if rough.problem.formulation.controls == "kept" else rough

    def failure(self, search: Search[Solution], others: Sequence[SolverError]) -> Exception:
        of_ascents = [error for error in search.failures if not isinstance(error, NoSuchPlan)]
        failures: list[Exception] = [*(error for error in search.failures if error not in of_ascents), *others]
        if not self.direct.optima(search):
            failures.append(no_optimum(of_ascents, max(len(search.tried) - len(failures), len(of_ascents))))
        last = failures[-1]
        if isinstance(last, Infeasible):
            return last.refusal()
        return last if isinstance(last, InputError) else SolverError("; and ".join(dict.fromkeys(map(str, failures))))

    def grids(self, rough: Solution) -> list[SpatialGrids]:
        request = self.request
        if rough.problem.formulation.controls == "kept":
            return grids_of(rough.problem, self.meshes, request.first_stock, request.tolerance, not request.quick)
        rescue = _approached_again if self._seeks_targets else None
        return [
            SpatialGrids(
                rough.problem, self.meshes, False, request.first_stock, request.tolerance, rescue, not request.quick
            )
        ]

    def sharpened(self, rough: Solution) -> Solution:
        return self.grids(rough)[0].collocated(rough) if rough.problem.space.dimension else rough

    def rough_excess(self, rough: Solution) -> float:
        return rough.barrier_error

    def versions(self, plan: Solution, optima: Sequence[Solution]) -> list[Solution]:
        ascents = (each for each in optima if each.problem.formulation.controls == "kept")
        distances = {each: 0.0 if each is plan else self.direct.distance(plan, each) for each in ascents}
        nearest = sorted(distances, key=distances.__getitem__)[:1]
        return [each for each in nearest if distances[each] < _SAME_ACROSS_GRIDS]

    def tasks_on(self, plan: Solution) -> TaskPool:
        return self.meshes.tasks_on(plan.problem.space)

    def constant_efforts(self, plan: Solution) -> TiedEfforts:
        return TiedEfforts(plan, plan.problem.space, VALUING, self.tasks_on(plan))

    def rough_constant_efforts(self, plan: Solution) -> TiedEfforts:
        space, tasks = self.meshes.first_nodal_with_tasks()
        efforts = TiedEfforts(plan, space, SEARCHING, tasks)
        # The ascents start from both ends of a lone control's range, and do better than any level between.
        efforts.is_covered = len(efforts.names) == 1 and self.direct.has_begun and bool(np.any(efforts.first))
        return efforts

    def is_dear(self, plan: Solution, trial: Trial) -> bool:
        return trial.is_abrupt and plan.problem.space.size > _SETTINGS.most_simulated

    def replayed(self, best: Refined[Solution]) -> Replay:
        plan = best.coarse
        # The barrier keeps the efforts off their bounds. That loss is in the replay, and is taken out of the value.
        return Replay(
            replayed(plan), allowance=plan.barrier_error + abs(plan.value - plan.objective) * bool(plan.barrier)
        )

    def errors_after(self, best: Refined[Solution], replay: Replay) -> dict[str, float]:
        """Count the trickle that the barrier lets be caught from an empty sea, which a steep profit values highly.

        That is what the replay lacks of the value, as far as twice the last profit, earned for all time, explains it.
        """
        path = best.plan
        if self.mean_of or not path.barrier or not exhausted(path):
            return best.errors
        explained = float(2 * abs(path.accounts["profit"][-1]) * path.closure.weights.sum())
        return best.errors | {"barrier": max(best.errors["barrier"], min(path.value - replay.earned, explained))}

    def curvature(self, best: Refined[Solution], versions: Sequence[Solution]) -> Curvature | None:
        ascents = [plan for plan in versions if plan.problem.formulation.controls == "kept"]
        uphill = self.direct.uphill_directions(ascents[0]) if ascents else None
        return None if uphill is None else Curvature(uphill)

    def target(self, path: Solution) -> LongRun | None:
        """Return the steady state or cycle that an endless path leads to, if it settles."""
        if path not in self._targets:
            model = self.mean_of or self.request.model
            self._targets[path] = target_of(path, model, self.meshes) if path.closure.tail else None
        return self._targets[path]

    def own_checks(self, best: Refined[Solution]) -> list[Check]:
        checks = [maximum_principle(best.coarse)]
        target = self.target(best.plan)
        if target and target.defect is not None:
            says = f"The target has defect {target.defect}"
            says += (
                ": paths from most stocks nearby lead elsewhere." if target.defect else ", so paths nearby lead to it."
            )
            checks.append(Check(name="defect", holds=not target.defect, says=says))
        if is_concave(best.coarse):
            says = "The Hamiltonian is concave at every stock and effort sampled, which makes the optimum global."
            return [*checks, Check(name="concavity", holds=True, says=says)]
        says = "The Hamiltonian is not concave, so the optimum is the best found and is not proved to be global."
        return [*checks, Check(name="concavity", holds=None, says=says)]

    def where(self, plan: Solution) -> str:
        space = plan.problem.space
        return f" on {space.size} nodes" if space.dimension else ""


def _approached_again(guess: Solution) -> Solution:
    assert guess.start is not None
    return approached(guess.start, guess, from_target=True)
