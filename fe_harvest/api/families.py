"""The model families behind one protocol. Each imports its solvers late, since cohorts must start without DOLFINx."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fe_harvest.analyses.diagram import Second
from fe_harvest.api.result import Result
from fe_harvest.case.case import Case
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.problem.outcome import Outcome, Saved, state_row
from fe_harvest.runtime import journal

if TYPE_CHECKING:
    from fe_harvest.families.age.forms.user_forms import AgeForms
    from fe_harvest.families.cohort.fishery import Fishery
    from fe_harvest.families.spatial.user_forms import SpatialForms
    from fe_harvest.geometry.hierarchy import MeshHierarchy
    from fe_harvest.numerics.kernel import Expr

#: By control: a number, a formula, a function or a UFL expression, or for cohorts a list.
type Controls = Mapping[str, object]


@dataclass(frozen=True)
class Choices:
    """A verb's optional arguments. The verb has refused those that the family does not take."""

    tolerance: float | None = None
    search: bool = False
    quick: bool = False
    switch: bool = False
    #: Whether the tables and sensitivities of a steady state are wanted, or only its profit.
    curves: bool = True
    start: Saved | None = None
    seed: Saved | None = None
    #: The run whose efforts are replayed, and which of its states.
    policy: Result | None = None
    policy_state: int | None = None
    #: The second parameter of a branch's special points.
    second: Second | None = None

    @property
    def replayed(self) -> Saved | None:
        return self.policy._saved(self.policy_state) if self.policy else None


class Family(Protocol):
    """The verbs that every family has, for the one case that it was made with."""

    @property
    def terms(self) -> "Mapping[str, Expr]":
        """The case's formulas, by key."""

    def solve(self, choices: Choices) -> Outcome: ...
    def steady(self, choices: Choices) -> Outcome: ...
    def branch(self, parameter: str, to: float, choices: Choices) -> Outcome: ...
    def simulate(self, controls: Controls, choices: Choices) -> Outcome: ...
    def compete(self, open_access: bool, choices: Choices) -> Outcome: ...
    def equilibrium_branch(self, parameter: str, to: float, open_access: bool, choices: Choices) -> Outcome: ...


class ContinuousFamily:
    """What spatial and age models share."""

    def __init__(self, case: Case, comm: Comm) -> None:
        from fe_harvest.case.continuous import ModelBuilder

        self.comm = comm
        self.builder = ModelBuilder(case)
        self.terms = self.builder.model.terms
        self.model = self.builder.model

    def _formulas(self, controls: Controls, choices: Choices) -> "dict[str, Expr]":
        formulas = self.builder.policy(controls)
        for name in (c.name for c in self.model.controls if c.name not in formulas and choices.policy is None):
            journal.note(f"No policy was given for {name}, so it is as near to 0 as its bounds allow.")
            formulas |= self.builder.policy({name: 0})
        return formulas

    def _marked_as_mean(self, outcome: Outcome) -> Outcome:
        outcome.summary["is_mean"] = not self.model.discount and not self.model.horizon
        return outcome


class SpatialFamily(ContinuousFamily):
    def solve(self, choices: Choices) -> Outcome:
        from fe_harvest.families.spatial.verbs import solve

        return solve(
            self.model, self.comm, choices.tolerance, choices.search, choices.start, choices.seed, choices.quick
        )

    def steady(self, choices: Choices) -> Outcome:
        from fe_harvest.families.spatial.verbs import steady

        return steady(self.model, self.comm, choices.search, choices.seed, choices.curves)

    def branch(self, parameter: str, to: float, choices: Choices) -> Outcome:
        from fe_harvest.families.spatial.verbs import Course, branch

        return branch(self.model, self.comm, Course(parameter, to, choices.switch, choices.second), choices.seed)

    def simulate(self, controls: Controls, choices: Choices) -> Outcome:
        from fe_harvest.families.spatial.verbs import simulate

        formulas = self._formulas(controls, choices)
        return self._marked_as_mean(simulate(self.model, self.comm, formulas, choices.replayed, choices.start))

    def compete(self, open_access: bool, choices: Choices) -> Outcome:
        from fe_harvest.families.games.verbs import compete

        return compete(self.model, self.comm, open_access, choices.tolerance, choices.start)

    def equilibrium_branch(self, parameter: str, to: float, open_access: bool, choices: Choices) -> Outcome:
        from fe_harvest.families.games.verbs import branch
        from fe_harvest.families.spatial.verbs import Course

        return branch(self.model, self.comm, Course(parameter, to, second=choices.second), open_access)

    def fixed_totals(self) -> dict[str, float]:
        from fe_harvest.families.spatial.verbs import fixed_totals

        return fixed_totals(self.model, self.comm)

    def skiba(self, parameter: str, low: float, high: float, second: Second | None = None) -> Outcome:
        from fe_harvest.families.spatial.verbs import skiba

        return skiba(self.model, self.comm, parameter, low, high, second)

    def meshes(self) -> "MeshHierarchy":
        from fe_harvest.families.spatial.verbs import meshes

        return meshes(self.model, self.comm)

    def forms(self) -> "SpatialForms":
        from fe_harvest.families.spatial.verbs import forms

        return forms(self.model, self.comm)


class AgeFamily(ContinuousFamily):
    def solve(self, choices: Choices) -> Outcome:
        from fe_harvest.families.age.verbs import solve

        return solve(
            self.model, self.comm, choices.tolerance, choices.start, choices.seed, choices.search, choices.quick
        )

    def steady(self, choices: Choices) -> Outcome:
        from fe_harvest.families.age.verbs import steady

        return steady(self.model, self.comm, choices.curves, choices.search)

    def branch(self, parameter: str, to: float, choices: Choices) -> Outcome:
        from fe_harvest.families.age.verbs import branch

        return branch(self.model, self.comm, parameter, to, choices.second, choices.switch)

    def simulate(self, controls: Controls, choices: Choices) -> Outcome:
        from fe_harvest.families.age.verbs import simulate

        formulas = self._formulas(controls, choices)
        return self._marked_as_mean(simulate(self.model, self.comm, formulas, choices.replayed, choices.start))

    def compete(self, open_access: bool, choices: Choices) -> Outcome:
        from fe_harvest.families.age.games.verbs import compete

        return compete(self.model, self.comm, open_access, choices.start)

    def equilibrium_branch(self, parameter: str, to: float, open_access: bool, choices: Choices) -> Outcome:
        from fe_harvest.families.age.games.verbs import branch

        return branch(self.model, self.comm, parameter, to, open_access, choices.second, choices.switch)

    def periodic(self, period: float | None, max_period: float | None) -> Outcome:
        from fe_harvest.families.age.verbs import periodic

        return periodic(self.model, self.comm, period, max_period)

    def meshes(self) -> "MeshHierarchy":
        from fe_harvest.families.age.verbs import meshes

        return meshes(self.model, self.comm)

    def forms(self) -> "AgeForms":
        from fe_harvest.families.age.verbs import forms

        return forms(self.model, self.comm)


class CohortFamily:
    def __init__(self, case: Case) -> None:
        from fe_harvest.case.cohorts import FisheryBuilder

        self.case = case
        self.builder = FisheryBuilder(case)
        self.fishery = self.builder.fishery
        self.terms = self.builder.scope.terms

    def _varied(self, parameter: str, value: float) -> "Fishery":
        return self._changed({parameter: value})

    def _changed(self, parameters: Mapping[str, float]) -> "Fishery":
        return self.builder.with_parameters(parameters) if parameters else self.fishery

    def solve(self, choices: Choices) -> Outcome:
        from fe_harvest.families.cohort.verbs import solve

        return solve(self.fishery, self._varied, choices.quick)

    def steady(self, choices: Choices) -> Outcome:
        from fe_harvest.families.cohort.verbs import steady

        return steady(self.fishery, self._varied if choices.curves else None)

    def branch(self, parameter: str, to: float, choices: Choices) -> Outcome:
        from fe_harvest.families.cohort.verbs import branch

        return branch(self._changed, parameter, to, choices.second)

    def simulate(self, controls: Controls, choices: Choices) -> Outcome:
        from fe_harvest.families.cohort.verbs import simulate

        fishery = self.fishery
        policies = self.builder.policy(controls)
        for name in (fleet.name for fleet in fishery.fleets if fleet.name not in policies):
            if choices.policy:
                policies[name] = _yearly_efforts(choices.policy, None if fishery.is_plain else name)
            else:
                journal.note(f"No policy was given for {name}, so it is as near to 0 as its bounds allow.")
                policies |= self.builder.policy({name: 0})
        outcome = simulate(fishery, lambda years: np.column_stack([policies[f.name](years) for f in fishery.fleets]))
        outcome.summary["is_mean"] = fishery.discount_factor == 1 and not fishery.horizon
        return outcome

    def compete(self, open_access: bool, choices: Choices) -> Outcome:
        from fe_harvest.families.cohort.game import compete

        return compete(self.fishery, open_access)

    def equilibrium_branch(self, parameter: str, to: float, open_access: bool, choices: Choices) -> Outcome:
        from fe_harvest.families.cohort.verbs import branch

        return branch(self._changed, parameter, to, choices.second, "open access" if open_access else "nash")

    def periodic(
        self, period: float | None, max_period: float | None, along: tuple[str, float, float] | None = None
    ) -> Outcome:
        """`along` is a parameter with the ends of the range in which pulses may overtake."""
        from fe_harvest.families.cohort.verbs import periodic

        return periodic(self.fishery, period, max_period, along and (partial(self._varied, along[0]), *along[1:]))


def _yearly_efforts(result: Result, fleet: str | None) -> Callable[[Array], Array]:
    """Return a fleet's efforts in a cohort run, in which a cycle repeats and a plan keeps its last effort."""
    header = "effort" if fleet is None else f"effort_{fleet}"
    state = result.summary.get("end", result.summary)
    table = result.tables.get("cycle") or result.tables.get("path") or state | state_row(state)
    if header not in table:
        raise InputError(f"the saved run has no {header}: give it with --control")
    efforts = np.atleast_1d(table[header])
    if "cycle" in result.tables:
        return lambda years: np.resize(efforts, len(years))
    return lambda years: np.interp(years, np.arange(len(efforts)), efforts)


def family_of(case: Case, comm: Comm) -> Family:
    """This builds the case's model, so it refuses one that makes no sense."""
    if case._checked.model == "cohort":
        return CohortFamily(case)
    return SpatialFamily(case, comm) if case._checked.model == "spatial" else AgeFamily(case, comm)
