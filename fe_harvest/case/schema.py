"""The keys of a case file. docs/case-files.md explains them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema

from fe_harvest.case.values import Bound, Corner2, Corner3, FeatureChoice, Floor, Term, Text
from fe_harvest.errors import InputError, suggestion

CASE_FORMAT = 1


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


def key(description: str, default: Any = ..., **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class PartSpec(Section):
    """A stretch of shore or a zone of water. A bare formula stands for `where`."""

    where: Term | None = key("A formula in x, y, z and other parts; not zero inside", None)
    near: list[Term] | None = key("The centre: [longitude, latitude] on a shoreline", None)
    radius: Term | None = key("The distance from `near` or from what `file` draws, in km on a shoreline", None)
    file: Text | None = key("A GIS file that draws the part", None)
    feature: FeatureChoice = key("Which of the file's features; by default all", None)
    crs: Text | None = key("The file's coordinate system, if it lacks it or has it wrong", None)
    tags: list[int] | None = key("Numbers of the mesh file's groups", None, min_length=1)
    entities: Any = key("Python only: this rank's facets or cells of `mesh`", None)


def _part_spec(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value
    return {"entities": value} if hasattr(value, "dtype") else {"where": value}


PartSpecs = dict[str, Annotated[PartSpec, BeforeValidator(_part_spec, json_schema_input_type=PartSpec | str)]]


class Domain(Section):
    interval: Corner2 | None = key("[from, to]", None)
    rectangle: list[Corner2] | None = key("[[x0, y0], [x1, y1]]", None, min_length=2, max_length=2)
    box: list[Corner3] | None = key("[[x0, y0, z0], [x1, y1, z1]]", None, min_length=2, max_length=2)
    file: Text | None = key("A Gmsh or XDMF mesh, or a shoreline", None)
    mesh: Any = key("Python only: a DOLFINx mesh", None)
    facets: Text | None = key("A second XDMF file with the facet tags", None)
    feature: FeatureChoice = key("Which lake of several: a name, a number, {column = value}, a list, or '*'", None)
    crs: Text | None = key("The water's coordinate system, if its file lacks it", None)
    simplify: Term | None = key("How far the simplified shore may stray, in km", None)
    size: Term | None = key("The cell size", None)
    shore_size: Term | None = key("The cell size at a fished shoreline", None)
    degree: Literal[1, 2] | None = key("The degree of the elements", None)
    boundaries: PartSpecs = key("Named stretches of shore", {})
    zones: PartSpecs = key("Named zones of water", {})


class MeasuredField(Section):
    file: Text = key("A table by age, place or time, a raster, a GIS file of points or contours, or a mesh")
    column: Text | None = key("The column or variable of values; by default the field's name", None)
    sheet: Text | None = key("The sheet of an xlsx file", None)
    band: int | None = key("Which band of a raster, from 1", None, ge=1)
    crs: Text | None = key("The file's coordinate system, if it lacks it or has it wrong", None)
    missing: list[float] | None = key("The numbers that stand for no value; by default the usual codes", None)
    interpolation: Literal["linear", "nearest"] | None = key("By default linear, and nearest for classes", None)
    level: int | None = key("Which depth level of a model's grid, from 1; by default the surface", None, ge=1)
    repeat: bool = key("Whether data by time repeat with each period", False)
    rotate: bool = key("Whether a current along a model grid's axes is turned to east and north", True)


class _Named(Section):
    label: Text | None = key("What the answer and the axes call it", None)
    unit: Text | None = key("Its unit, as a word; nothing is converted", None)


class Units(Section):
    time: Text | None = key("The unit of time", None)
    length: Text | None = key("The unit of length", None)
    money: Text | None = key("The unit of money", None)


class _Species(_Named):
    initial: Term = key("The density at time 0")
    diffusion: Term = key("The diffusion coefficient", 0)
    flow: list[Term] = key("The components of the velocity", [])
    fixed: dict[str, Term] = key("The density on each named boundary; 0 is a lethal edge", {})
    outflow: dict[str, Term] = key("The whole outward flux on each named boundary; it is no catch", {})
    taxis: dict[str, Term] = key("How strongly it climbs the gradient of a species or a measured field", {})


class SpatialSpecies(_Species):
    growth: Term = key("The growth per unit of water and time", 0)
    min: Floor = key("A floor at every point; by default 0 for a harvested stock, and -inf lifts it", None)


class AgeSpecies(_Species):
    mortality: Term = key("Deaths per individual and time", 0)
    fertility: Term = key("Births per individual and time", 0)


class _Control(_Named):
    on: Text = key("The boundary or zone where it acts", "domain")
    min: Bound = key("Its lower bound", None)
    max: Bound = key("Its upper bound", None)
    guess: Term | None = key("Where the search starts", None)
    removal: dict[str, Term] = key("What it takes of each species", {})
    profit: Term = key("The profit density where it acts", 0)
    player: Text | None = key("Who chooses it and earns its profit under `compete`", None)


class SpatialControl(_Control):
    varies: list[Literal["space", "time"]] | None = key("What it may vary with; by default both", None)


class Total(_Named):
    """A bare formula stands for `formula`."""

    formula: Term = key("What is integrated")
    on: Text = key("The boundary or zone that it is integrated over", "domain")


def _total(value: Any) -> Any:
    return value if isinstance(value, Mapping) else {"formula": value}


Totals = dict[str, Annotated[Total, BeforeValidator(_total, json_schema_input_type=Total | str)]]


class AgeTotal(_Named):
    """A bare formula stands for `formula`."""

    formula: Term = key("What is integrated over age")
    on: Text | None = key(
        "The boundary or zone that it is integrated over too; by default it has a value at each place", None
    )


AgeTotals = dict[str, Annotated[AgeTotal, BeforeValidator(_total, json_schema_input_type=AgeTotal | str)]]


class YearlyLimit(Section):
    min: Bound = key("The least that the total may be", None)
    max: Bound = key("The most that the total may be", None)
    risk: float | None = key("For rules: the greatest share of periods that may start beyond it", None, ge=0, le=1)


class TotalLimit(YearlyLimit):
    per: Literal["period"] | None = key("Bounds the total summed over each period, instead of at all times", None)


class AgeControl(_Control):
    varies: list[Literal["age", "space", "time"]] | None = key("What it may vary with", None)
    cost: Term = key("A cost per unit of water and time", 0)
    stocking: dict[str, Term] = key("What it adds to each species at age 0", {})


class Ages(Section):
    max: Term = key("The greatest age")
    cells: int | None = key("The number of age cells; the time step is one cell", None, ge=4)
    memory: Term | None = key("GB for stored trajectories, beyond which they are recomputed", None)


class PolicySpec(Section):
    """A bare formula stands for `formula`."""

    formula: Term | None = key("The effort itself", None)
    total: Text | None = key("The total whose sum over each period is given", None)
    equals: Term | None = key("What that sum is", None)
    shape: Term = key("How the effort for a given total varies with place, age and season", 1)
    sees: Term | None = key("For `tune`: the one quantity that a rule of free shape depends on", None)


Policies = dict[str, Annotated[PolicySpec, BeforeValidator(_total, json_schema_input_type=PolicySpec | str | float)]]


class History(Section):
    until: Term = key("The calendar time at which the past ends")
    controls: Policies = key("The policy that each control followed", {})


class Observations(Section):
    file: Text = key("A table with a column year, date or time, and perhaps places and ages")
    column: Text | None = key("The column of values; by default the series' name", None)
    sheet: Text | None = key("The sheet of an xlsx file", None)
    crs: Text | None = key("The coordinate system of the places, unless they are degrees or the water's own", None)
    missing: list[float] | None = key("The numbers that stand for no value; by default the usual codes", None)
    predicted: Term = key("What the model says of it: a formula in totals, or in densities at places and ages")
    over: Literal["year"] | None = key("Takes the mean over the year that starts then, instead of the instant", None)
    error: Literal["lognormal", "normal"] = key("The distribution of the errors", "lognormal")
    sd: Term = key("Their standard deviation: a formula in parameters and the file's columns")


class Scatter(Section):
    sd: Term | None = key("The standard deviation of a normal distribution", None)
    cv: Term | None = key("The coefficient of variation of a lognormal one", None)


class Prior(Scatter):
    mean: Term = key("The mean of the distribution")


class Estimate(Section):
    """[low, high] stands for `min` and `max`."""

    min: Term = key("The least value")
    max: Term = key("The greatest value")
    prior: Prior | None = key("What is known beforehand", None)


def _estimate(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 2:
        raise ValueError("must be [low, high], or { min, max, prior }")
    return dict(zip(("min", "max"), value, strict=True)) if isinstance(value, list) else value


class Uncertain(Scatter):
    values: list[Term] | None = key("Values that are equally likely", None, min_length=1)


class Noise(Section):
    sd: Term = key("Its stationary standard deviation")
    autocorrelation: Term = key("Its correlation from one period to the next", 0)
    range: Term | None = key("The distance over which it is correlated; by default it is the same everywhere", None)


class _Case(Section):
    format: Literal[1] = key("The version of the case format", 1)
    title: Text | None = key("The heading of the report", None)
    parameters: dict[str, Term] = key("Named numbers", {})
    definitions: dict[str, Term] = key("Named formulas", {})
    units: Units = Units.model_construct()
    first_year: Term | None = key("The calendar time of t = 0", None)
    fields: dict[str, MeasuredField] = key("Measured coefficients", {})
    history: History | None = None
    observations: dict[str, Observations] = key("The series that `fit` explains", {})
    estimate: dict[
        str, Annotated[Estimate, BeforeValidator(_estimate, json_schema_input_type=Estimate | list[float])]
    ] = key("The parameters that `fit` estimates", {})
    noise: dict[str, Noise] = key("Names for formulas that take a random value in each period", {})
    uncertain: dict[str, Uncertain] = key("Parameters that are drawn once for each replicate", {})
    rule: Policies = key("The harvest rule of each control", {})
    last: dict[str, Term] = key(
        "The efforts and catches of the period before the first, for a rule that looks back", {}
    )
    tune: dict[str, Corner2] = key("The parameters that `tune` may change, as [low, high]", {})


def _family(name: Any) -> Any:
    return "spatial" if name == "biomass" else name


class _ContinuousCase(_Case):
    discount: Term | None = key("The discount rate", None)
    horizon: Term | None = key("The end of the plan", None)
    terminal: Term | None = key("What the stocks left at the horizon are worth, as a density", None)
    period: Term | None = key("The length of the year: t runs from 0 to it, and starts again", None)
    profit: Term = key("A formula in totals and t, earned once for the whole water", 0)
    domain: Domain | None = None
    limits: dict[str, TotalLimit] = key("Bounds on totals", {})


class SpatialCase(_ContinuousCase):
    model: Annotated[Literal["spatial"], BeforeValidator(_family), WithJsonSchema({"enum": ["spatial", "biomass"]})]
    totals: Totals = key("Integrals over the water, or over a part", {})
    species: dict[str, SpatialSpecies] = key("The stocks", min_length=1)
    controls: dict[str, SpatialControl] = key("What the manager chooses", min_length=1)


class AgeCase(_ContinuousCase):
    model: Literal["age"]
    age: Ages
    totals: AgeTotals = key("Integrals over age: at each place, or with `on` over that part too", {})
    species: dict[str, AgeSpecies] = key("The stocks", min_length=1)
    controls: dict[str, AgeControl] = key("What the manager chooses", min_length=1)


class Assessment(Section):
    folder: Text | None = key("The folder of Lowestoft-format files", None)
    file: Text | None = key("In place of a folder: a Lowestoft index file, or FLR's long table of a stock", None)
    years: list[int] | None = key(
        "[first, last] to average; by default the last three", None, min_length=2, max_length=2
    )
    mean_ages: list[int] | None = key("[first, last] ages whose mean F is one effort", None, min_length=2, max_length=2)
    files: dict[str, Text] = key("Other file names", {})


class Limits(Section):
    """Any other key is the name of a total."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, YearlyLimit] = Field(init=False)

    min_ssb: Term | None = key("A floor on spawning biomass", None)
    max_catch_change: Term | None = key("The largest yearly change in catch, as a share", None)
    last_catch: Term | None = key("Last year's catch, from which the first change counts", None)


class CohortStock(Section):
    table: Text | None = key("A CSV or xlsx table with a row for each age", None)
    sheet: Text | None = key("The sheet of an xlsx file", None)
    columns: dict[str, Text] = key("The table's own headers for our columns", {})
    assessment: Assessment | None = None
    at_age: dict[str, Annotated[Any, WithJsonSchema({"type": ["number", "string", "array"]})]] = key(
        "Columns given here: a formula in the age a and the table's columns, or a list", {}
    )
    plus_group: bool = key("Whether the last age keeps its survivors", False)
    recruitment: Term | None = key("A formula in ssb", None)


class CohortSpecies(CohortStock, _Named):
    pass


class Fleet(_Named):
    min: Term = key("Its least effort", 0)
    max: Bound = key("Its greatest effort", None)
    cost: Term = key("Its yearly cost, a formula in the efforts and totals", 0)
    player: Text | None = key("Who chooses it and earns its profit under `compete`", None)
    selectivity: dict[str, Term] = key("By stock: the fishing mortality of one effort that is landed", {})
    discard_selectivity: dict[str, Term] = key("By stock: that which is thrown back", {})


class CohortCase(_Case, CohortStock):
    model: Literal["cohort"]
    species: dict[str, CohortSpecies] = key("Several stocks, each with the keys that one stock has at the top", {})
    controls: dict[str, Fleet] = key("The fleets; by default one `effort` with each stock's own selectivity", {})
    totals: dict[str, Term] = key("Formulas in the efforts and each stock's ssb, biomass, yield and revenue", {})
    profit: Term = key("A formula in the totals, which is added to the revenue less the costs", 0)
    cost: Term = key("A formula in effort, yield, revenue, ssb and biomass", 0)
    discount_factor: Term = key("What next year's money is worth now", 1)
    max_effort: Term | None = key("The greatest effort", None)
    horizon: int | None = key("The years of a plan; by default for ever", None, ge=1, le=1000)
    spawning_ratios: list[Term] = key("Further percentages for reference points", [])
    limits: Limits = Field(default_factory=Limits)


type AnyCase = SpatialCase | AgeCase | CohortCase
FAMILIES: dict[str, type[AnyCase]] = {
    "spatial": SpatialCase,
    "biomass": SpatialCase,
    "age": AgeCase,
    "cohort": CohortCase,
}


def validated(data: Mapping[str, Any]) -> AnyCase:
    if isinstance(data.get("format"), int) and data["format"] > CASE_FORMAT:
        raise InputError(f"format: this fe-harvest reads format {CASE_FORMAT}, not {data['format']}; upgrade it")
    family = data.get("model")
    if not isinstance(family, str) or family not in FAMILIES:
        fault = "is missing" if family is None else f"cannot be {family!r}"
        raise InputError(f"model {fault}. {suggestion(str(family), FAMILIES)}")
    try:
        return FAMILIES[family].model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, so it goes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_explained(FAMILIES[family], faults[0])) from None


def validated_policy(where: str, value: Any) -> PolicySpec:
    """Return a policy that was given beside the case."""
    try:
        return PolicySpec.model_validate(_total(value))
    except ValidationError as error:
        raise InputError(f"{where}: {_explained(PolicySpec, error.errors()[0])}") from None


def _explained(section: type[Section], fault: Any) -> str:
    path = [str(part) for part in fault["loc"]]
    where = ".".join(path)
    if fault["type"] == "missing":
        return f"{where} is missing"
    if section is CohortCase and len(path) > 1 and path[0] == "limits" and path[1] not in Limits.model_fields:
        if len(path) == 2:
            return (
                f"unknown key '{where}'. A limit on a total is written limits.TOTAL.min or .max. "
                f"{suggestion(path[1], Limits.model_fields)}"
            )
        if fault["type"] == "extra_forbidden":
            return f"unknown key '{where}'. {suggestion(path[-1], YearlyLimit.model_fields)}"
    if fault["type"] != "extra_forbidden":
        message = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        message = "should be a table" if fault["type"] in ("model_type", "dict_type") else message
        return f"{where}: {message}, but is {str(fault['input'])[:60]!r}"
    is_name = False
    for part in path[:-1]:
        if not is_name:
            annotation = section.model_fields[part].annotation
            section = _section_in(annotation) or section
        is_name = not is_name and getattr(annotation, "__origin__", None) is dict
    return f"unknown key '{where}'. {suggestion(path[-1], section.model_fields)}"


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def json_schema() -> dict[str, Any]:
    from pydantic import TypeAdapter

    header = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "fe-harvest case"}
    return header | TypeAdapter(SpatialCase | AgeCase | CohortCase).json_schema()
