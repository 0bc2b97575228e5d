"""The keys of a case that the answer and the report read, as the user stated them and case.toml stores them."""

from typing import TypedDict

#: A number or a formula. One that was given from Python is described in words.
type Term = float | str


class Named(TypedDict, total=False):
    label: str
    unit: str


class StatedSpecies(Named, total=False):
    initial: Term
    growth: Term
    mortality: Term
    fertility: Term
    diffusion: Term
    flow: list[Term]
    taxis: dict[str, Term]
    fixed: dict[str, Term]
    outflow: dict[str, Term]
    min: Term
    recruitment: Term
    at_age: dict[str, Term | list[float]]


class StatedControl(Named, total=False):
    on: str
    min: Term
    max: Term
    varies: list[str]
    removal: dict[str, Term]
    stocking: dict[str, Term]
    profit: Term
    cost: Term
    player: str
    selectivity: dict[str, Term]
    discard_selectivity: dict[str, Term]


class StatedTotal(Named, total=False):
    formula: Term
    on: str


class StatedLimit(TypedDict, total=False):
    min: Term
    max: Term
    per: str


class StatedUnits(TypedDict, total=False):
    time: str
    length: str
    money: str


class StatedDomain(TypedDict, total=False):
    boundaries: dict[str, object]
    zones: dict[str, object]
    crs: str


class StatedCase(TypedDict, total=False):
    parameters: dict[str, Term]
    definitions: dict[str, Term]
    units: StatedUnits
    discount: Term
    horizon: Term
    terminal: Term
    period: Term
    profit: Term
    domain: StatedDomain
    species: dict[str, StatedSpecies]
    controls: dict[str, StatedControl]
    totals: dict[str, Term | StatedTotal]
    #: By total. A cohort's `min_ssb` and its cap on the change in catch are numbers.
    limits: dict[str, StatedLimit | Term]
    last: dict[str, Term]
    rule: dict[str, Term | dict[str, str]]
    discount_factor: Term
    cost: Term
    recruitment: Term
    max_effort: Term
    at_age: dict[str, Term | list[float]]
