"""First guesses for a plan that may pulse or rotate, and the shifts that improve their optima."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fe_harvest.families.cohort.patterns import exchanges, for_one_fleet, neighbours, openings, pulse_patterns
from fe_harvest.families.cohort.plan import EffortPlan, Efforts
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.search import FirstGuess, Search, Starts
from fe_harvest.runtime import journal
from fe_harvest.solvers.multistart import Multistart

#: Values that differ by less than this share count as equal.
TIE = 1e-7


@dataclass(frozen=True)
class SearchSettings:
    """How many plans the search tries, and how far it optimises each."""

    #: The pulse patterns that are optimised, and the best optima that are then shifted.
    patterns: int = 8
    shifted_plans: int = 3
    #: So many of the shortest periods give their best pattern of each width too. Lowering to limits misranks them.
    short_periods: int = 0
    #: The most rounds of shifts, and the years in which one may start.
    shift_rounds: int = 12
    shifted_years: int = 100
    #: With several fleets, so many rotations are optimised too.
    rotations: int = 16
    #: With several fleets, so many shifts are optimised in each round.
    shifts: int = 6
    #: So are exchanges in so many first years. As they stand they look poor, since those years weigh most.
    opening_years: int = 3
    #: Iterations of L-BFGS-B: to compare shifted plans, and to compare starts.
    shift_iterations: int = 30
    start_iterations: int = 60


#: For the answer, for the plans that it is only compared with, and under limits, where each start costs far more.
THOROUGH = SearchSettings()
QUICK = SearchSettings(patterns=3, shifted_plans=1, rotations=3, shifts=2, opening_years=0)
LIMITED = SearchSettings(short_periods=4, shifts=2, rotations=4, opening_years=0)


class PulseSearch:
    """Plans are compared on `plan`, and optimised on a `smooth` version of it."""

    def __init__(self, plan: EffortPlan, smooth: EffortPlan, settings: SearchSettings) -> None:
        self.plan = plan
        self._smooth = smooth
        self._settings = settings
        self._limits = plan.upper.reshape(plan.rows, plan.width).max(axis=0)
        #: The fleets whose efforts can be changed.
        self._free = np.flatnonzero((plan.lower < plan.upper).reshape(plan.rows, plan.width).any(axis=0)).tolist()

    def first_guesses(self, search: Search[Efforts], more: Mapping[str, Array]) -> Iterator[Starts[Efforts]]:
        plan = self.plan
        constant = plan.repeated(plan.constant_efforts)
        varied = constant * np.random.default_rng(0).uniform(0.5, 1.5, plan.size)
        starts = {"a constant effort": constant, "a varied effort": varied, **more, **self.pulse_starts()}
        optimum = partial(self._smooth.local_optimum, iterations=self._settings.start_iterations)
        yield Starts([FirstGuess(name, partial(optimum, start)) for name, start in starts.items()])
        best = enumerate(search.optima[: self._settings.shifted_plans], 1)
        yield Starts([FirstGuess(f"shifts {number}", partial(self.shifted, each)) for number, each in best])

    def best(self, more: Mapping[str, Array] | None = None) -> Efforts:
        """Return the best plan of a whole search, which keeps no checkpoints of its own."""
        multistart = Multistart[Efforts]()
        for starts in self.first_guesses(multistart.search, more or {}):
            multistart.run(starts)
        return self._smooth.local_optimum(multistart.search.optima[0].unknowns)

    def admissible(self, efforts: Array) -> Array:
        """Return columns of unknowns as they can be compared."""
        return efforts

    def nearby_optima(self, nearby: Array) -> list[Efforts]:
        return [self._smooth.local_optimum(start, self._settings.shift_iterations) for start in nearby]

    def _best_of(self, members: Array, count: int) -> Array:
        """Return as rows of unknowns those members of a set of efforts that earn most as they stand."""
        columns = self.admissible(members.reshape(self.plan.size, -1))
        values = self.plan.values(columns)
        order = np.argsort(-values, kind="stable")
        if len(self._free) > 1:
            # Fleets that are alike give each plan a mirror image.
            order = order[np.append(True, ~np.isclose(values[order][1:], values[order][:-1], rtol=1e-12, atol=0))]
        return np.asarray(columns.T[order[:count]])

    def pulse_starts(self) -> dict[str, Array]:
        """Return the best regular pulses. Several fleets also take turns, and each takes the pulses that suit it."""
        plan = self.plan
        periods = list(range(2, min(max(len(stock.ages) for stock in plan.fishery.stocks) + 4, 20)))
        together = self._best_of(pulse_patterns(plan.rows, periods, self._limits), self._settings.patterns)
        starts = {f"pulses {number}": each for number, each in enumerate(together, 1)}
        for period in periods[: self._settings.short_periods] if len(self._free) == 1 else ():
            patterns = pulse_patterns(plan.rows, [period], self._limits)
            widths = patterns[:period].any(axis=1).sum(axis=0)
            for width in np.unique(widths):
                (own,) = self._best_of(patterns[..., widths == width], 1)
                if not any(np.array_equal(own, each) for each in together):
                    starts[f"pulses in {width} of {period} years"] = own
        if len(self._free) > 1:
            rotations = self._best_of(
                pulse_patterns(plan.rows, periods, self._limits, in_turn=True), self._settings.rotations
            )
            starts |= {f"rotation {number}": each for number, each in enumerate(rotations, 1)}
            efforts = plan.repeated(plan.constant_efforts).reshape(plan.rows, -1)
            for fleet in self._free:
                own = np.dstack([efforts[:, [fleet], None], pulse_patterns(plan.rows, periods, self._limits[[fleet]])])
                efforts = self._best_of(for_one_fleet(efforts, fleet, own), 1).reshape(plan.rows, -1)
            starts["each fleet's own pulses"] = efforts.ravel()
        return starts

    def _promising_shifts(self, unknowns: Array) -> Array:
        """Return the best changes. With several fleets, the best change of each in turn makes one more."""
        years = self._settings.shifted_years
        efforts = unknowns.reshape(self.plan.rows, -1)
        changes = [neighbours(efforts, years, self._limits)]
        if len(self._free) < 2:
            return self._best_of(changes[0], 2)
        changes.append(exchanges(efforts, years))
        combined = efforts
        for fleet in self._free:
            own = neighbours(efforts[:, [fleet]], years, self._limits[[fleet]])
            best = self._best_of(for_one_fleet(efforts, fleet, own), 2).T.reshape(*efforts.shape, -1)
            changes.append(best)
            either = for_one_fleet(combined, fleet, np.dstack([combined[:, [fleet], None], best[:, [fleet]]]))
            combined = self._best_of(either, 1).reshape(efforts.shape)
        opened = openings(efforts, self._settings.opening_years).reshape(self.plan.size, -1).T
        return np.vstack([self._best_of(np.dstack(changes), self._settings.shifts), combined.ravel(), opened])

    def shifted(self, efforts: Efforts) -> Efforts:
        """Improve a plan by changes that no gradient sees, for as long as one of the best of them gains."""
        for _ in range(self._settings.shift_rounds):
            journal.say(f"searching: value {efforts.value:.8g}", routine=True)
            nearby = self.nearby_optima(self._promising_shifts(efforts.unknowns))
            trial = max(nearby, key=lambda each: each.value, default=efforts)
            if trial.value <= efforts.value + TIE * abs(efforts.value):
                break
            efforts = trial
        return efforts
