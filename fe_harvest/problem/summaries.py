"""The keys of summary.json, verb by verb. docs/command.md explains them.

A key that is not required is given by some model families only, or only when the case or a flag calls for it.
"""

from typing import Any, Literal, NotRequired, Required, TypedDict

#: Where a linear control lies. "closed" is where its bounds meet, and "mixed" where that differs from place to place.
type Regime = Literal["min", "max", "singular", "mixed", "closed"]

Switch = TypedDict("Switch", {"time": float, "from": Regime, "to": Regime, "error_estimate": NotRequired[float]})


class Spread(TypedDict):
    min: float
    max: float
    mean: float


class Reserve(TypedDict):
    #: Of the control's part, where it is at its `min` throughout.
    share: float
    #: In one dimension, from where to where.
    intervals: NotRequired[list[list[float]]]


class Shares(TypedDict):
    """Of a linear control's part, and of the period if there is one. Where the bounds meet counts as `min`."""

    min: float
    max: float
    singular: float


class Price(TypedDict):
    price: float


class Mixing(TypedDict):
    """Two efforts between which ever faster pulses do better than any single one."""

    low: float
    high: float
    #: The share of the time at the high one.
    share: float
    #: For `solve`: what the policy is worth with one pulse in each period of this length.
    pulse_period: NotRequired[float]
    pulse_value: NotRequired[float]


class SecondOrder(TypedDict):
    curvature: float
    per_recruit: float
    can_be_optimal: bool


class Check(TypedDict):
    name: str
    #: None if the check could not tell.
    holds: bool | None
    says: str
    #: If it fails: about the most that pulses, or a rival that could not be refined, would gain.
    gain: NotRequired[float]


class ShorelineFacts(TypedDict):
    projection: str
    area_in_file: float
    length_in_file: float
    area_change: float
    length_change: float


class Coverage(TypedDict):
    """The share of the water that lies among a field's measurements, and how far the rest is from them at most."""

    share: float
    farthest: float


class MeshFacts(TypedDict, total=False):
    dimension: int
    cells: int
    nodes: int
    degree: int
    age_cells: int
    time_step: float
    shoreline: ShorelineFacts
    #: For a mesh that was given in degrees: the plane that it was projected to.
    projection: str
    coverage: dict[str, Coverage]


# `yield` is a keyword of Python.
_Yield = TypedDict("_Yield", {"yield": float}, total=False)


class StateSummary(_Yield, total=False):
    """A steady state, or a cycle with its means over the period."""

    profit: Required[float]
    value: float | None
    residual: float
    species: dict[str, Spread]
    shadow_prices: dict[str, Spread]
    controls: dict[str, Spread]
    totals: dict[str, Spread]
    catch: dict[str, float]
    # Spatial models.
    defect: int
    limits: dict[str, Price]
    reserves: dict[str, Reserve]
    regimes: dict[str, Shares]
    period: float
    switches: dict[str, list[Switch]]
    # Age models.
    #: Summed over age and over the water.
    stocks: dict[str, float]
    harvest_ages: dict[str, list[list[float]]]
    multipliers: dict[str, Spread]
    complementarity: float
    # Cohorts.
    effort: float
    ssb: float
    spawners: dict[str, float]
    second_order: SecondOrder
    reference_points: dict[str, float | None]


class Optimised(TypedDict):
    #: The first of the `parameters`.
    parameter: str
    at: float
    parameters: NotRequired[dict[str, float]]


class _Head(TypedDict):
    format: int
    model: Literal["spatial", "age", "cohort"]
    title: str
    notes: list[str]
    tables: list[str]
    fields: list[str]
    work: dict[str, int]
    ranks: int
    versions: dict[str, str]
    #: The calendar time of t = 0, if the case or its assessment gives one.
    first_year: NotRequired[float]
    mesh: NotRequired[MeshFacts]
    checks: NotRequired[list[Check]]
    optimised: NotRequired[Optimised]
    mixing: NotRequired[dict[str, Mixing]]


class SteadySummary(_Head, StateSummary, total=False):
    verb: Required[Literal["steady"]]
    profit_error_estimate: float | None
    sensitivities: dict[str, float | None]
    states: list[StateSummary]
    collapse_effort: float | None


class ConstantEffort(TypedDict):
    value: float
    controls: dict[str, float]
    gain: float
    exhausts: NotRequired[bool]
    #: That of the gain.
    error_estimate: NotRequired[float]


class Rival(TypedDict):
    """Another plan: the worth of where it ends, and its value or the reason why none was found."""

    target_value: float | None
    value: float | None
    reason: NotRequired[str]


class CohortLimits(TypedDict):
    value_without: float
    cost: float
    min_ssb: float | None
    #: By total: the discounted mean of what one more unit of slack earns in a year.
    prices: NotRequired[dict[str, float]]
    #: The stock whose limits hold back most what is caught with it.
    choke: NotRequired[str | None]


class Rotation(TypedDict):
    """The values of the best plans that do not take turns between grounds, and what the answer gains over them."""

    #: With the same effort on every ground in each year.
    equal_efforts: float
    gain_over_equal_efforts: float
    #: With each ground under the pulses that are best for it alone.
    separate_pulses: float
    gain_over_separate_pulses: float
    #: By fleet: with those pulses, while the other fleets rest.
    alone: dict[str, float]


class Optimum(TypedDict, total=False):
    """What `solve` finds."""

    value: Required[float]
    #: It is None if the run `is_quick`.
    error_estimate: Required[float]
    is_quick: bool
    target: Required[StateSummary | None]
    best_constant: Required[ConstantEffort | None]
    errors: dict[str, float]
    horizon: float
    time_steps: int
    is_mean: bool
    #: The species that the policy exhausts, and what the best policy that keeps them is worth.
    exhausts: list[str]
    keeping_value: float | None
    #: The share of the initial biomass that this policy is made to keep. None if it is an optimum of its own.
    keeping_share: float | None
    switches: dict[str, list[Switch]]
    sensitivities: dict[str, float | None]
    rivals: list[Rival]
    distance_to_target: float | None
    #: For cohorts: by year, and by fleet if the case names fleets or species.
    efforts: list[float] | dict[str, list[float]]
    limits: CohortLimits
    rotation: Rotation


class SolveSummary(_Head, Optimum):
    verb: Literal["solve"]


class Player(TypedDict):
    value: float
    #: What the player's controls earn under the sole owner's policy.
    value_together: float
    target_profit: NotRequired[float]
    deviation_gain: NotRequired[float]


class Charge(TypedDict):
    """Its mean over the control's part at the first and the last time, and its range over all places and times."""

    first: float
    last: float
    min: float
    max: float


class Taxes(TypedDict):
    """Of one control: for each unit of each species that it removes, and for each unit of itself."""

    landings: dict[str, Charge]
    effort: NotRequired[Charge]


class Together(Optimum):
    mesh: MeshFacts
    checks: list[Check]


class CompeteSummary(_Head):
    verb: Literal["compete"]
    open_access: bool
    value: float
    is_mean: bool
    error_estimate: float
    errors: dict[str, float]
    players: dict[str, Player]
    target: StateSummary | None
    exhausts: list[str]
    switches: dict[str, list[Switch]]
    horizon: float
    time_steps: int
    distance_to_target: float | None
    together: Together
    rent_lost: float
    deviation_gain: NotRequired[float]
    taxes: NotRequired[dict[str, Taxes]]


class Cut(TypedDict):
    amount: float
    share: float


class SimulateSummary(_Head):
    verb: Literal["simulate"]
    value: float
    is_mean: bool
    cut: NotRequired[dict[str, Cut]]
    #: For cohorts, if the limits cut the policy's efforts.
    value_without_limits: NotRequired[float]


class SpecialPoint(TypedDict):
    kind: str
    at: float
    branch: int
    profit: float
    multiplicity: int
    #: For the kind "limit": its key, and whether it binds from here on.
    limit: NotRequired[str]
    binds: NotRequired[bool]


#: If it `ended` at a "limit", that one can no longer be met.
BranchExtent = TypedDict(
    "BranchExtent", {"from": float | None, "to": float, "ended": str, "points": int, "limit": NotRequired[str]}
)


class Cusp(TypedDict):
    at: float
    second: float


class CurveSummary(Cusp):
    """A special point in two parameters: where it `begins` on the branch, and both parameters at its end."""

    kind: str
    begins: float
    ended: str
    cusps: list[Cusp]


class BranchEnd(StateSummary):
    at: float


class BestState(BranchEnd):
    #: Its branch and its row in that table. None if a search found it beside the branches.
    branch: int | None
    point: int | None


class CycleBranch(BranchEnd):
    """The optimal cycles from one Hopf point, by the last of them."""

    hopf: float
    ended: str
    folds: list[float]
    period_error_estimate: float | None


class BranchSummary(_Head):
    verb: Literal["branch"]
    parameter: str
    to: float
    points: list[SpecialPoint]
    branches: list[BranchExtent]
    end: BranchEnd
    #: At each end of the range that a branch reaches.
    best: NotRequired[list[BestState]]
    second: NotRequired[str]
    second_to: NotRequired[float]
    curves: NotRequired[list[CurveSummary]]
    cycles: NotRequired[list[CycleBranch]]
    #: Whether the points are optima in even steps, between which special points do not show.
    swept: NotRequired[bool]
    #: If the points are no optima: which kind of equilibrium they are.
    game: NotRequired[Literal["nash", "open access"]]


class BestCycle(TypedDict):
    found: bool
    period: float | None
    profit: float
    gain: float
    efforts: NotRequired[list[float] | dict[str, list[float]]]
    value: NotRequired[float | None]


class PropernessTest(TypedDict):
    period: float
    second_derivative: float
    control: str
    interior: bool


class PeriodicSummary(_Head, total=False):
    verb: Required[Literal["periodic"]]
    constant: Required[StateSummary]
    cycle: Required[BestCycle]
    test: list[PropernessTest]
    lifespan: dict[str, int]
    parameter: str
    overtakes_at: float | None


class SkibaSummary(_Head):
    verb: Literal["skiba"]
    parameter: str
    at: float
    value: float
    values: list[float]
    targets: list[StateSummary]
    #: With a second parameter: its name, and both parameters at the end of the curve of ties.
    second: NotRequired[str]
    curve: NotRequired[Cusp]


class MeshSummary(_Head):
    verb: Literal["mesh"]
    measure: float
    boundaries: dict[str, float]
    zones: dict[str, float]


class Estimate(TypedDict):
    value: float
    standard_error: float | None
    #: The ends of its 95% profile interval, or of its range where the data give none.
    low: float
    high: float
    is_determined: bool
    at_bound: NotRequired[str]


class SeriesFit(TypedDict):
    name: str
    error: str
    #: Its observations, their distinct times, and the correlation of its residuals from one time to the next.
    count: int
    times: int
    autocorrelation: float


class FitCovariance(TypedDict):
    """That of the parameters, or of their logarithms, and then of the logarithms of today's stocks."""

    parameters: list[str]
    is_logarithm: list[bool]
    ranges: list[list[float]]
    species: list[str]
    matrix: list[list[float]]


class FitSummary(_Head):
    verb: Literal["fit"]
    estimates: dict[str, Estimate]
    #: "stock_today", "msy" and "stock_at_msy", as far as the estimates bear on them.
    derived: dict[str, Estimate]
    correlations: dict[str, dict[str, float | None]]
    covariance: FitCovariance
    log_likelihood: float
    log_posterior: NotRequired[float]
    aic: float
    today: StateSummary
    series: list[SeriesFit]
    #: By how many standard errors the last halving of the time steps moved the estimates.
    step_shift: float
    #: With a history: its end, the efforts and given totals of its last period, and the retrospective bias.
    until: NotRequired[float]
    last: NotRequired[dict[str, float]]
    mohns_rho: NotRequired[float]


class Risk(TypedDict):
    #: The share of the periods that start beyond a limit, and the greatest such share of any one period.
    risk: float
    worst_risk: float
    standard_error: float | None
    #: What the case allows, if it says.
    allowed: float | None


class Performance(TypedDict):
    """What a policy does, as the mean over the replicates."""

    value: float
    standard_error: float | None
    limits: dict[str, Risk]


class ConstantRule(Performance):
    controls: dict[str, float]
    meets_risks: bool
    gain: float
    gain_standard_error: float | None


class Foresight(TypedDict):
    value: float
    standard_error: float | None
    replicates: int


class RuleSummary(_Head, Performance):
    """That of `tune`, and of `simulate` with replicates or under a rule."""

    verb: Literal["tune"]
    is_mean: bool
    replicates: int
    random_seed: int
    periods: int
    #: The share by which halving the time steps changed the first periods.
    step_change: float
    #: The mean change of the catch from one period to the next, as a share of the mean catch.
    catch_variability: float | None
    #: The share of the replicates in which each stock is gone at the end.
    collapsed: dict[str, float]
    tuned: NotRequired[dict[str, float]]
    meets_risks: NotRequired[bool]
    best_constant: NotRequired[ConstantRule]
    foresight: NotRequired[Foresight | None]


class SweepSummary(_Head):
    verb: Literal["sweep"]
    #: The verb that was run, and the values of each key.
    of: str
    varied: dict[str, list[float | str]]
    failed: int
    #: Each is the verb's summary with its combination as `at`, or has an `error`.
    runs: list[dict[str, Any]]


type RunSummary = (
    SolveSummary
    | CompeteSummary
    | SteadySummary
    | SimulateSummary
    | BranchSummary
    | PeriodicSummary
    | SkibaSummary
    | MeshSummary
    | SweepSummary
    | FitSummary
    | RuleSummary
)
