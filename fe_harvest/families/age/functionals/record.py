"""What happened in each step: densities, shadow prices, switching functions and accounts."""

from dataclasses import dataclass, field

import numpy as np

from fe_harvest.families.age.scheme.characteristics import feasible_derivative
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.scheme.window import EMPTY, Evaluation, Window
from fe_harvest.numerics.arrays import TINY
from fe_harvest.numerics.kernel import Numbers, evaluate
from fe_harvest.numerics.parallel import Array, total


@dataclass
class Record:
    """Fields are shaped (step, node, age), with one age for a total."""

    scheme: Scheme
    steps: int
    #: Which steps' fields to keep, if not all.
    kept: Array | None = None
    fields: dict[str, Array] = field(default_factory=dict)
    columns: dict[str, Array] = field(default_factory=dict)

    def _keep(self, name: str, first: int, values: Numbers, shape: tuple[int, int, int]) -> None:
        kept = np.arange(self.steps) if self.kept is None else self.kept
        if name not in self.fields:
            self.fields[name] = np.zeros((len(kept), *shape[1:]))
        inside = np.flatnonzero((first <= kept) & (kept < first + shape[0]))
        self.fields[name][inside] = np.broadcast_to(values, shape)[kept[inside] - first]

    def _account(self, header: str, first: int, local: Array) -> None:
        self.columns.setdefault(header, np.zeros(self.steps))[first : first + len(local)] = total(
            self.scheme.comm, local
        )

    def add(self, first: int, window: Window, evaluation: Evaluation) -> None:
        scheme = self.scheme
        values = evaluation.values
        habitat = self.scheme.habitat
        shape = (len(window.times), scheme.nodes, scheme.cells + 1)
        by_age = scheme.age_rule(window.share).weights

        def integral(density: Numbers, nodes: Array = habitat.volumes) -> Array:
            return np.broadcast_to(density, shape) @ by_age @ nodes

        self._account("profit", first, evaluation.profit)
        for s, (name, removals) in enumerate(zip(scheme.names, evaluation.removals, strict=True)):
            self._keep(f"stock_{name}", first, values[name], shape)
            self._account(f"stock_{name}", first, integral(values[name]))
            catch = removals.rates.hazard * values[name] + removals.rates.take * removals.share
            self._account(f"catch_{name}", first, integral(catch))
            if scheme.terms.has_take[s]:
                self._account(f"cut_{name}", first, integral(removals.rates.take * (1 - removals.share)))
        for name in scheme.model.totals:
            self._keep(f"total_{name}", first, values[name], (*shape[:2], 1))
            self._account(f"total_{name}", first, integral(values[name]) / (scheme.oldest * scheme.measure()))
        for name in scheme.model.integrals:
            self._account(f"total_{name}", first, values[name][:, 0, 0] / scheme.comm.size)
        efforts = [(f"effort_{each.name}", each.on, values[each.name]) for each in scheme.model.controls]
        for header, part, density in scheme.model.restatement.reported if scheme.model.restatement else ():
            efforts.append((header, part, np.array(evaluate(density, values), ndmin=3)))
        for header, part, effort in efforts:
            share = habitat.shares[part]
            ages = shape[2] if np.shape(effort)[-1] > 1 else 1
            self._keep(header, first, effort * (share > 0)[:, None], (*shape[:2], ages))
            mean = integral(effort, habitat.volumes * share) / (scheme.oldest * scheme.measure(part))
            self._account(header, first, mean)

    def prices(
        self, s: int, window: Window, evaluation: Evaluation, step_weights: Array, after: list[Array] | None
    ) -> tuple[Array, Array]:
        """Return what one fish of a species is worth as it enters a step, and as it leaves."""
        cohorts = evaluation.characteristics[s]
        per_fish = (step_weights / window.share)[:, None, None] * self.scheme.habitat.volumes[:, None]
        before = np.zeros(cohorts.shape) if cohorts.entering is None else cohorts.entering / per_fish
        later = np.zeros(cohorts.shape) if cohorts.leaving is None else cohorts.leaving.copy()
        if after is not None:
            later[-1, :, :-1] += after[s]
        later /= per_fish
        for prices in (before, later):
            prices[:, :, 0] /= window.share
        return before, later

    def add_prices(
        self, first: int, window: Window, evaluation: Evaluation, step_weights: Array, after: list[Array] | None
    ) -> None:
        """`step_weights` is how much each step's profit rate counts; `after`, the derivative in what leaves."""
        scheme = self.scheme
        exposure = scheme.age_rule(window.share).exposure
        for s, (name, cohorts) in enumerate(zip(scheme.names, evaluation.characteristics, strict=True)):
            before, later = self.prices(s, window, evaluation, step_weights, after)
            # The newborn enter at mid-step, so their price needs no averaging.
            middle = np.concatenate([before[:, :, :1], (before + later)[:, :, 1:] / 2], axis=2)
            self._keep(f"shadow_price_{name}", first, middle, cohorts.shape)
            for control in (control for control, species in scheme.capped.items() if species == name):
                removals = evaluation.removals[s]
                margin, removal = scheme.terms.margins[control](evaluation.values)
                switch = margin - removal * later * removals.half_survival
                binding = feasible_derivative(removals.ratio, scheme.rounding) * removals.rates.take
                cost = binding * switch / np.maximum(removals.rates.cap * removal * exposure, TINY)
                self._keep(f"switching_{control}", first, switch, cohorts.shape)
                self._keep(f"multiplier_{name}", first, cost, cohorts.shape)

    def choices_where_empty(self, arrays: list[Array], uppers: list[Numbers]) -> list[Array]:
        """Where a cohort is gone a rate changes nothing, but it sets what a stray fish is worth.

        Choosing it by the switching function there makes the shadow prices the true ones.
        """
        scheme = self.scheme
        chosen = list(arrays)
        for i, control in enumerate(scheme.model.controls):
            if control.name in scheme.capped:
                stock = self.fields[f"stock_{scheme.capped[control.name]}"]
                best = np.where(self.fields[f"switching_{control.name}"] > 0, uppers[i], 0.0)
                chosen[i] = np.where(stock < EMPTY * scheme.size, best, arrays[i])
        return chosen
