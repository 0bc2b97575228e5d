"""Which of a search's rough optima is the best, once those that might be have been refined."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from fe_harvest.errors import SolverError, ToleranceNotMet
from fe_harvest.problem.discretisation import Discretisation, Refined
from fe_harvest.problem.search import Plan, Starts
from fe_harvest.runtime import journal
from fe_harvest.solvers.multistart import Multistart
from fe_harvest.solvers.refinement import refined

#: Values that differ by less than this share are equal, and the earlier plan stands.
_TIE = 1e-6
#: If a rival that could not be refined is better by less than this share, the answer stands with a warning.
_BEARABLE = 0.05


@dataclass
class Contest[P: Plan]:
    """It searches, refines the most promising optimum, and then each other one that could still beat it."""

    model: Discretisation[P]
    tolerance: float | None = None
    #: The name that its checkpoints start with.
    name: str = "path"
    #: The refined optima, in the order in which they were refined.
    candidates: list[Refined[P]] = field(default_factory=list)
    #: For each rough optimum that has been dealt with: the candidate that it became, or None if refining it failed.
    outcomes: dict[P, Refined[P] | None] = field(default_factory=dict)
    sharpened: dict[P, P] = field(default_factory=dict)
    failures: list[SolverError] = field(default_factory=list)

    def __post_init__(self) -> None:
        model = self.model
        self._multistart = Multistart(model.are_same, model.polished, model.storage, f"{self.name}-start")
        self.search = self._multistart.search

    def run(self) -> Refined[P]:
        """Return the answer: the best candidate, unless the user chose a first guess."""
        for starts in self.model.first_guesses(self.search):
            self._multistart.run(starts)
        self._refine_promising()
        return self.continued(self.model.further_guesses(self.search, self.best.plan if self.candidates else None))

    def first(self) -> Refined[P]:
        """Return the optimum of the first guess that leads to one."""
        for starts in self.model.first_guesses(self.search):
            for guess in starts.guesses:
                self._multistart.run(replace(starts, guesses=[guess]))
                self._refine_promising()
                if self.candidates:
                    return self.best
        return self.continued(self.model.further_guesses(self.search, None))

    def continued(self, more: Iterator[Starts[P]]) -> Refined[P]:
        """Try more first guesses, and return the answer after them."""
        for starts in more:
            self._multistart.run(starts)
            self._refine_promising()
        if not self.candidates:
            raise self.model.failure(self.search, self.failures)
        for rough, outcome in self.outcomes.items():
            shortfall = max(self.margin(), _BEARABLE * self.best.plan.value_scale)
            if outcome is None and rough.value > self.best.plan.value + shortfall:
                raise SolverError(
                    f"the search found a plan worth about {rough.value:.4g}, more than the best that was solved "
                    f"to the end ({self.best.plan.value:.4g}), and refining it failed: {self.failures[-1]}"
                )
        chosen = (self.outcomes.get(rough) for rough, guess in self.search.origins.items() if guess.is_chosen)
        return next(chosen, None) or self.best

    @property
    def best(self) -> Refined[P]:
        """The candidate of the greatest value. One wins over an earlier one only by more than their errors explain."""
        best = self.candidates[0]
        for candidate in self.candidates[1:]:
            margin = max(_TIE * best.plan.value_scale, min(candidate.error, best.error))
            if candidate.plan.value > best.plan.value + margin:
                best = candidate
        return best

    def versions(self, candidate: Refined[P]) -> list[P]:
        """Return the rough optima that are this candidate."""
        return [rough for rough, outcome in self.outcomes.items() if outcome is candidate]

    def margin(self) -> float:
        """Return how far behind the best a rough optimum may be, and still turn out better."""
        origins = self.search.origins
        return self._margin({rough: rough for rough in self.outcomes if not origins[rough].is_accurate})

    def _margin(self, valued_as: Mapping[P, P]) -> float:
        screening = self.model.screening
        scale = self.best.plan.value_scale
        errors = [
            abs(valued_as[rough].value - outcome.plan.value)
            for rough, outcome in self.outcomes.items()
            if outcome and rough in valued_as
        ]
        return 2 * max(errors, default=screening.rough_error * scale) + screening.close * scale

    def _refine_promising(self) -> None:
        origins = self.search.origins
        for rough in sorted(origins, key=lambda each: (not origins[each].is_chosen, not origins[each].is_accurate)):
            if rough in self.outcomes:
                continue
            if twin := self._twin_of(rough):
                self.outcomes[rough] = twin
                if twin is self.best:
                    journal.note(
                        "Another plan is worth the same as far as the coarsest mesh can tell, as a mirror image is."
                    )
            elif self._is_promising(rough):
                self.refine(rough)

    def _twin_of(self, rough: P) -> Refined[P] | None:
        near = self.model.screening.twins * rough.value_scale
        twins = (outcome for other, outcome in self.outcomes.items() if abs(other.value - rough.value) < near)
        return next(filter(None, twins), None)

    def _is_promising(self, rough: P) -> bool:
        """Return whether an optimum might beat the best. Sharpening a close one leaves half of the doubt."""
        if not self.candidates:
            return True
        best = self.best.plan.value
        margin = self.margin()
        if rough.value <= best - margin:
            return False
        if rough not in self.sharpened:
            try:
                self.sharpened[rough] = self.model.sharpened(rough)
            except SolverError:
                return True
        sharper = self.sharpened[rough]
        return sharper is rough or sharper.value > best - min(margin / 2, self._margin(self.sharpened))

    def refine(self, rough: P) -> None:
        """Make a candidate of this optimum, or record why that failed."""
        name = "-".join([self.name, *re.findall(r"\w+", self.search.origins[rough].name)])
        start = self.sharpened.get(rough, rough)
        self.outcomes[rough] = None
        try:
            candidate = refined(self.model.grids(rough), start, self.tolerance, self.model.storage, name)
        except ToleranceNotMet:
            raise
        except SolverError as error:
            self.failures.append(error)
            return
        self.candidates.append(candidate)
        self.outcomes[rough] = candidate
        for version in self.model.versions(candidate.coarse, self.search.optima):
            self.outcomes[version] = self.outcomes.get(version) or candidate
