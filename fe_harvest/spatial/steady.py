"""Steady states of the canonical system, reached without a guess of the costates."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics import journal
from fe_harvest.numerics.parallel import Array, largest
from fe_harvest.numerics.patch import transfer
from fe_harvest.numerics.spectra import Spectrum
from fe_harvest.spatial.defect import canonical_spectrum
from fe_harvest.spatial.fishery import Fishery, Optimal
from fe_harvest.spatial.policy import Given
from fe_harvest.spatial.system import Law, System


@dataclass(eq=False)
class State:
    fishery: Fishery
    #: Stocks and costates, shaped (owned node, field).
    fields: Array

    @functools.cached_property
    def accounts(self) -> dict[str, float]:
        columns = self.fishery.accounts(self.fishery.laws(), self.fields[..., None])
        return {header: float(column[0]) for header, column in columns.items()}

    @property
    def value(self) -> float:
        return self.accounts["profit"] / self.fishery.discount

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return canonical_spectrum(self.fishery, self.fields, self.fishery.scales(self.fields))

    @property
    def defect(self) -> int:
        return self.spectrum.index

    def on(self, finer: Fishery) -> "State":
        """The same state, solved again on another mesh."""
        return settle(finer, moved(self.fishery, self.fields, finer))


def moved(source: Fishery, fields: Array, target: Fishery) -> Array:
    old, new = source.space, target.space
    return transfer(source.comm, old.patch, old.halo.fill(fields), new.x[: new.halo.owned])


def steady_system(fishery: Fishery, scales: Array, laws: Sequence[Law] | None = None) -> System:
    return System(fishery, laws or fishery.laws(), [np.zeros((1, 1)), np.array([[fishery.discount]])], scales)


def settle(fishery: Fishery, guess: Array, laws: Sequence[Law] | None = None, **limits: Any) -> State:
    system = steady_system(fishery, fishery.scales(guess), laws)
    return State(fishery, system.solve(guess[..., None], **limits)[0][..., 0])


def relax(fishery: Fishery, stock: Array, efforts: list[list[Array]]) -> Array:
    """A steady stock under fixed efforts, by implicit time steps that grow to infinity."""
    laws = [Given.fixed(place, fixed) for place, fixed in zip(fishery.places.values(), efforts, strict=True)]
    pace, scales = fishery.rate, fishery.scales(stock)
    for _ in range(80):
        system = System(fishery, laws, [np.array([[pace]])], scales, pace * stock[..., None])
        try:
            after = system.solve(stock[..., None], 1e-6, max_steps=8)[0][..., 0]
            change = largest(fishery.comm, abs(after - stock) / np.maximum(scales, abs(stock)))
        except SolverError:
            change = np.inf
        if change > 0.5 or not fishery.is_physical(after):
            pace *= 4
            continue
        stock, scales = after, np.maximum(scales, fishery.scales(after))
        if change * pace < 1e-3 * fishery.discount:
            return stock
        pace /= 8 if change < 0.05 else 2
    raise SolverError("the stock does not settle under the guessed effort")


def walk(fishery: Fishery, stock: Array, efforts: list[list[Array]]) -> State:
    """From fixed efforts to optimal ones, by fading a penalty on leaving them.

    Each step is an optimum of its own, so it can hold a stock that a fixed effort would collapse.
    """
    places = list(fishery.places.values())
    stock = relax(fishery, stock, efforts)
    fields = np.concatenate([stock, np.zeros_like(stock)], axis=1)
    held = [Optimal(place, np.inf, fixed) for place, fixed in zip(places, efforts, strict=True)]
    fields = settle(fishery, fields, held, tolerance=1e-6).fields

    def attempt(penalty: float, reach: float) -> tuple[Array, float] | None:
        laws = [Optimal(place, penalty, fixed) for place, fixed in zip(places, efforts, strict=True)]
        try:
            trial = settle(fishery, fields, laws, tolerance=1e-5 if penalty else 1e-11, max_steps=10).fields
        except SolverError:
            return None
        change = largest(fishery.comm, (abs(trial - fields) / fishery.scales(trial, fields))[:, : fishery.count])
        return (trial, change) if change < reach and fishery.is_physical(trial) else None

    gentle = _curvature(fishery, held, fields)
    penalty, ratio, moved_off = 400 * gentle, 4.0, False
    for step in range(80):
        journal.say(f"approaching a steady state, step {step + 1}", routine=True)
        if (result := attempt(penalty / ratio, 0.2)) is None:
            penalty, ratio = (penalty, ratio**0.5) if moved_off else (10 * penalty, ratio)
            if ratio < 1.03 or penalty > 1e14 * gentle:
                break
            continue
        (fields, change), penalty, moved_off = result, penalty / ratio, True
        ratio = min(ratio**1.5, 10.0) if change < 0.08 else ratio
        if change < 0.03 and penalty < 10 * gentle and (result := attempt(0.0, 0.1)):
            return State(fishery, result[0])
    # The states that were followed ended in a fold. Another may lie beyond it.
    if result := attempt(0.0, np.inf):
        return State(fishery, result[0])
    raise SolverError("the walk from little harvest towards the optimum stalled")


def _curvature(fishery: Fishery, held: list[Optimal], fields: Array) -> float:
    local, curvatures = fishery.space.halo.fill(fields[..., None]), [0.0]
    for law in held:
        h = law.place.hamiltonian
        values = law.values(law.place.points.gather(local)) | {"@penalty": 0.0}
        values |= dict(zip(h.efforts, law.place.guess(0.1), strict=True))
        curvatures += [largest(fishery.comm, np.nan_to_num(abs(slope(values)[1]), posinf=0.0)) for slope in h.slope]
    return max(curvatures) or 1.0


def first_state(fishery: Fishery) -> State:
    """The state that is reached from the initial stock and the guessed effort, or next to none."""
    attempts = []
    for share in (1e-6, 0.1, 1.0):
        try:
            return walk(fishery, fishery.initial, [place.guess(share) for place in fishery.places.values()])
        except SolverError as error:
            attempts.append(str(error))
            if all(control.guess is not None for control in fishery.model.controls):
                break
    for factor, price in product((1.0, 2.0, 0.5, 4.0), (1.0, -1.0)):
        with suppress(SolverError):
            state = settle(fishery, np.concatenate([factor * fishery.initial, 0 * fishery.initial + price], axis=1))
            if fishery.is_physical(state.fields):
                return state
    raise SolverError(
        f"no optimal steady state was found: {'; '.join(dict.fromkeys(attempts))}. Check that the "
        "stock can persist and that profit has a maximum in each control. Then give the controls a "
        "`guess` or a `max`, or start from another `initial` stock"
    )
