"""Searching for further steady states. No search can prove that it found them all."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.linear.inversion import linearised
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.solutions.solution import Solution, exhausted
from fe_harvest.families.spatial.steady.branches import MIXING, SteadyFamily
from fe_harvest.families.spatial.steady.states import (
    ROUGH_NEWTON,
    SteadyState,
    first_state,
    solve_steady,
    steady_system,
)
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Tracer
from fe_harvest.solvers.continuation.bifurcation import side_branches
from fe_harvest.solvers.continuation.branch_following import BranchFollower
from fe_harvest.solvers.deflation import deflated_root

MOST_STATES = 40
#: States whose stocks are nearer than this are the same.
SAME_STATE = 1e-5
#: The most points of a branch that is followed only to see where it ends.
_MOST_POINTS = 120


def rank_of(state: Solution, defect: int | None) -> tuple[bool, bool, float]:
    """Return a key that puts states that paths can reach first, each group by profit, and an empty sea last."""
    is_empty = len(exhausted(state)) == state.problem.count
    return is_empty, bool(defect), -float(f"{state.means['profit']:.9g}")


class SteadySearch:
    def __init__(self, problem: DiscreteProblem, states: list[SteadyState] | None = None) -> None:
        self.problem = problem
        self.states = states or [first_state(problem)]
        self.scales = problem.scales(self.states[0].fields)
        self._unphysical: list[Array] = []
        self._switched: list[SteadyState] = []

    def ranked(self) -> list[SteadyState]:
        return sorted(self.states, key=lambda state: rank_of(state.solution, state.defect))

    def nearest_first(self, stock: Array) -> list[SteadyState]:
        return sorted(self.states, key=lambda state: self.problem.distance(state.fields, stock))

    def completed_near(self, stock: Array) -> "SteadySearch":
        """Count all defects, and add the side branches of the state that is nearest to this stock."""
        defects = [state.defect for state in self.nearest_first(stock)]
        if defects[0]:
            self.switch_from(self.nearest_first(stock)[0])
        return self

    def add(self, state: SteadyState) -> bool:
        if any(self.problem.distance(state.fields, known.fields) < SAME_STATE for known in self.states):
            return False
        if not self.problem.is_physical(state.fields):
            self._unphysical.append(state.fields)
            return False
        state.spectrum  # noqa: B018 (a state whose defect cannot be counted is of no use)
        self.states.append(state)
        journal.say(f"steady state {len(self.states)}: value {state.value:.7g}, defect {state.defect}", routine=True)
        return True

    def _try(self, seed: Array, hasty: bool) -> bool:
        """Return whether Newton's method, repelled by the known states, finds a new one from this seed."""
        system = steady_system(self.problem, self.scales)
        known = [system.pack(f[..., None]) for f in (*(s.fields for s in self.states), *self._unphysical)]
        start = system.pack(seed[..., None])
        settings = ROUGH_NEWTON.hasty() if hasty else replace(ROUGH_NEWTON, most_steps=25)
        with suppress(SolverError), closing(SolverPolicy(shares_sweeps=False)) as policy:
            jacobian = partial(linearised, system, policy=policy)
            weights = system.mean_square_weights()
            root = deflated_root(system.comm, system.residual, jacobian, start, known, weights, settings)
            return self.add(solve_steady(self.problem, system.unpack(root)[..., 0]))
        return False

    def _with_stock(self, stock: Array) -> Array:
        return np.concatenate([stock, self.states[0].fields[:, self.problem.count :]], axis=1)

    def look_around(self, start: Array) -> None:
        """Search quickly: from the given stock, and from much more and less than the first state."""
        stock = self.states[0].fields[:, : self.problem.count]
        for seed in (start, 2 * stock, 4 * stock, stock / 2):
            self._try(self._with_stock(seed), hasty=True)

    def search(self) -> "SteadySearch":
        """Deflate from flat and patterned seeds, and then follow the side branches of what that found."""
        self.look_around(self.problem.initial)
        for seed in self._seeds():
            while len(self.states) < MOST_STATES and self._try(seed, hasty=False):
                pass
        for state in [state for state in self.ranked() if state.defect][:3]:
            self.switch_from(state)
        return self

    def _seeds(self) -> Iterator[Array]:
        space = self.problem.space
        count = self.problem.count
        stock = self.states[0].fields[:, :count]
        for factor in (0.25, 0.6, 0.8, 1.5, 3.0, 8.0):
            yield self._with_stock(factor * stock)
        for a, b in list(combinations(self.states[:4], 2)):
            yield (a.fields + b.fields) / 2
        if not space.dimension:
            return
        low, high = space.tagged.extent()
        along = (space.x[: space.halo.owned] - low) / (high - low)
        for axis in np.flatnonzero(high - low > 0.5 * max(high - low)):
            for waves in (1, 2, 3, 4):
                for sign in (1, -1):
                    dip = (1 + sign * np.cos(waves * np.pi * along[:, axis : axis + 1])) / 2
                    for depth in (0.35, 0.6):
                        yield self._with_stock(stock * (1 - depth * dip**2))

    def switch_from(self, state: SteadyState) -> None:
        """Stir the water until the state's patterns vanish, and follow those patterns back."""
        if state in self._switched or not self.problem.space.dimension:
            return
        self._switched.append(state)
        journal.say("following side branches")
        family = SteadyFamily(state, MIXING)
        tracer = Tracer(family, 0.0, 2 * np.log(state.defect + 2))
        with suppress(SolverError), journal.without_notes():
            follower = BranchFollower(tracer, most_points=_MOST_POINTS)
            parent = follower.complete("mixing", lambda: tracer.begin(family.pack(state), 0.0, 1))
            forks = [point for point in parent.points if point.kind == "branch"][: 2 * state.defect]
            sides = [side for point in forks for side in side_branches(tracer, parent, point)]
            # Only where a side branch ends matters here, not what it meets on the way.
            family.counts_defect = False
            for side in sides:
                for _ in tracer.follow(side, lambda *_: [], most_points=_MOST_POINTS):
                    journal.say("following a side branch", routine=True)
            for end in (branch.points[-1] for branch in (parent, *sides)):
                if end.state[-1] == 0 and len(self.states) < MOST_STATES:
                    with suppress(SolverError):
                        self.add(solve_steady(self.problem, family.state(tracer, end).fields))
