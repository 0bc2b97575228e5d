"""A stock assessment, averaged over some years into one row for each age."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from fe_harvest.case.case import Case, locate
from fe_harvest.case.readers import missing
from fe_harvest.case.readers.assessment_files import REQUIRED, read_roles, source_of
from fe_harvest.case.readers.year_tables import YearsByAges
from fe_harvest.case.schema import Assessment
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal

_WEIGHTS = ("weight", "catch_weight", "landings_weight")
_SHARES = ("maturity", "fishing_before_spawning", "mortality_before_spawning")
#: By default this many of the latest years are averaged.
_DEFAULT_YEARS = 3
#: Rounding may lift a share, or landings over catch, this far above 1.
_ROUNDING = 0.02
#: Landed numbers are at least this share of the catch at some age. Up to 100, where they might be percentages,
#: they must reach the second.
_LEAST_LANDED = 0.02
_LEAST_LANDED_IN_DOUBT = 0.5


@dataclass(frozen=True)
class _Period:
    """The years that are averaged."""

    data: dict[str, YearsByAges]
    first: int
    last: int

    @property
    def ages(self) -> Array:
        return self.data["fishing_mortality"].ages

    def yearly(self, role: str) -> Array:
        """Return the values by year and age, with NaN for each missing value."""
        values = self.data[role].over(self.first, self.last)
        gaps = _gaps(role, values)
        if gaps.any():
            places = [f"age {self.ages[age]} in {self.first + year}" for year, age in np.argwhere(gaps)]
            journal.note(
                f"Missing values ({missing.listed(values[gaps])}) in {self.data[role].source} were skipped: "
                f"{', '.join(places[:6])}{f' and {len(places) - 6} more' if len(places) > 6 else ''}."
            )
        return np.where(gaps, np.nan, values)

    def mean(self, role: str, needed: Array | bool = True, yearly: Array | None = None) -> Array:
        """Return the mean over the years that have a value.

        An age without any gets 0, and is refused if it is `needed`.
        """
        yearly = self.yearly(role) if yearly is None else yearly
        counts = np.isfinite(yearly).sum(axis=0)
        if len(empty := self.ages[(counts == 0) & needed]):
            raise InputError(
                f"{self.data[role].source} has only missing values{' or zeros' * (role in _WEIGHTS)} for age "
                f"{empty[0]} in {self.first} to {self.last}. Fill one in, or choose other assessment.years"
            )
        return np.nansum(yearly, axis=0) / np.maximum(counts, 1)


def read_assessment(case: Case, spec: Assessment, replaced: Container[str]) -> tuple[dict[str, Array], int]:
    """Return the columns of a cohort table, and the year at whose start its abundance stands.

    Columns that the case has `replaced` may have gaps.
    """
    period = _period(read_roles(locate(case, source_of(spec)), spec), spec)
    data = period.data
    ages = period.ages
    first = period.first
    last = period.last
    young, old = spec.mean_ages or (ages[0], ages[-1])
    if first > last or not ages[0] <= young <= old <= ages[-1]:
        raise InputError(
            f"assessment: years and mean_ages run from first to last, and the ages are {ages[0]} to {ages[-1]}"
        )
    fishing = period.mean("fishing_mortality")
    level = fishing[(young <= ages) & (ages <= old)].mean()
    if not level > 0:
        raise InputError(f"assessment: F is zero at ages {young} to {old} in {first} to {last}")
    journal.note(
        f"Averaged over {first} to {last}. Effort is the mean F of ages {young} to {old}, which was {level:.4g} then."
    )
    catch = _catch_numbers(period)
    is_caught = (fishing > 0) & (True if catch is None else np.any(catch != 0, axis=0))
    landed = _landed_share(period, catch, is_caught)
    columns = {role: period.mean(role, role not in replaced) for role in ("mortality", *_SHARES) if role in data}
    # A weight of 0 is no gap at an age where it is never used.
    is_weighed = is_caught & (landed > 0) & ("catch_weight" not in replaced)
    if weighed_by := next((role for role in ("landings_weight", "catch_weight") if role in data), None):
        columns["catch_weight"] = period.mean(weighed_by, is_weighed)
    is_used = (columns.get("maturity", 0) > 0) | (is_weighed & (weighed_by is None))
    columns["weight"] = period.mean("weight", is_used & ("weight" not in replaced))
    if (abundance := _abundance(period, catch, fishing, columns["mortality"])) is not None:
        columns["abundance"] = abundance
    columns["selectivity"] = fishing / level * landed
    columns["discard_selectivity"] = fishing / level * (1 - landed)
    return columns | {"age": ages}, last + 1


def read_spawning(case: Case, spec: Assessment) -> dict[str, Array]:
    """Return an assessment's series by year: its spawning biomass, and its numbers at the first age."""
    data = _period(read_roles(locate(case, source_of(spec)), spec), spec).data
    first = max(int(each.years[0]) for each in data.values())
    last = min(int(each.years[-1]) for each in data.values())
    period = _Period(data, first, last)
    if "maturity" not in data:
        raise InputError("the assessment has no maturity, so its spawners are not known")
    with journal.without_notes():
        yearly = {role: period.yearly(role) for role in data}
        catch = _catch_numbers(period)
    fishing = yearly["fishing_mortality"]
    mortality = yearly["mortality"]
    if "stock_numbers" not in yearly and catch is None:
        raise InputError("the assessment has neither stock numbers nor catch numbers, so its recruits are not known")
    with np.errstate(all="ignore"):
        deaths = fishing + mortality
        numbers = (
            yearly["stock_numbers"] if "stock_numbers" in yearly else catch * deaths / fishing / -np.expm1(-deaths)
        )
    before = yearly.get("fishing_before_spawning", 0) * fishing + yearly.get("mortality_before_spawning", 0) * mortality
    spawners = np.where(yearly["maturity"] == 0, 0.0, numbers * yearly["weight"] * yearly["maturity"] * np.exp(-before))
    young, old = spec.mean_ages or (period.ages[0], period.ages[-1])
    effort = fishing[:, (young <= period.ages) & (period.ages <= old)].mean(axis=1)
    return {
        "year": np.arange(first, last + 1),
        "ssb": spawners.sum(axis=1),
        "recruits": numbers[:, 0],
        "effort": effort,
    }


def _gaps(role: str, values: Array) -> Array:
    """Nothing here can be negative, and no fish weighs nothing. A count, though, may well be 9999."""
    codes = [] if role.endswith("_numbers") else missing.codes_for(values)
    return missing.is_missing(values, codes) | (values <= 0 if role in _WEIGHTS else values < 0)


def _period(data: dict[str, YearsByAges], spec: Assessment) -> _Period:
    filled = {}
    for role, matrix in data.items():
        years = matrix.years[~_gaps(role, matrix.values).all(axis=1)]
        if not len(years) and role not in REQUIRED:
            journal.note(f"{matrix.source} holds only missing values, and was not used.")
            continue
        filled[role] = years if len(years) else matrix.years
    latest = min(int(years[-1]) for years in filled.values())
    earliest = max(latest - _DEFAULT_YEARS + 1, *(int(data[role].years[0]) for role in filled))
    ages = data["fishing_mortality"].ages
    ages = ages[ages >= max(data[role].ages[0] for role in REQUIRED if role in data)]
    tables = {role: _at_ages(role, data[role], ages, data["fishing_mortality"].ages) for role in filled}
    return _Period(tables, *(spec.years or (earliest, latest)))


def _at_ages(role: str, matrix: YearsByAges, ages: Array, of_fishing: Array) -> YearsByAges:
    """Return a table at the ages of the model: those of F from the first that all required tables have."""
    if np.array_equal(matrix.ages, ages):
        return matrix
    own = f"{matrix.source} has ages {matrix.ages[0]} to {matrix.ages[-1]}"
    is_count = role.endswith("_numbers")
    shared = np.intersect1d(matrix.ages, ages)
    if 2 * len(shared) <= len(of_fishing) or (is_count and matrix.ages[-1] < ages[-1]):
        raise InputError(f"{own}, but F at age has {of_fishing[0]} to {of_fishing[-1]}")
    values = matrix.values[:, np.searchsorted(matrix.ages, ages).clip(max=len(matrix.ages) - 1)]
    # Nothing is caught at an age that a table of catches leaves out.
    values[:, ages < matrix.ages[0]] = 0.0 if is_count and role != "stock_numbers" else np.nan
    done = f"was taken at ages {ages[0]} to {ages[-1]}"
    if is_count and matrix.ages[-1] > ages[-1]:
        values[:, -1] += np.nansum(matrix.values[:, matrix.ages > ages[-1]].clip(0), axis=1)
        done += ", with the older fish added to the last"
    done += ", with its last value for the older ones" * bool(matrix.ages[-1] < ages[-1])
    journal.note(f"{own}, and {done}.")
    return replace(matrix, ages=ages, values=values)


def _catch_numbers(period: _Period) -> Array | None:
    if "catch_numbers" in period.data:
        return period.yearly("catch_numbers")
    if "landings_numbers" not in period.data:
        return None
    discards = period.yearly("discard_numbers") if "discard_numbers" in period.data else 0
    return period.yearly("landings_numbers") + discards


def _landed_share(period: _Period, catch: Array | None, is_caught: Array) -> Array:
    """Return the share of the catch at each age that is landed."""
    role = next((r for r in ("landed_fraction", "landings_numbers", "discard_numbers") if r in period.data), None)
    if role is None:
        return np.ones(len(period.ages))
    source = period.data[role].source
    given = period.yearly(role)
    largest = np.nanmax(given, initial=0)
    if role == "landed_fraction" and largest <= 1 + _ROUNDING:
        return np.minimum(period.mean(role, is_caught), 1)
    if catch is None:
        raise InputError(f"{source} holds numbers, not shares from 0 to 1, so the catch numbers (cn.dat) are needed")
    shares = given / np.where(catch > 0, catch, np.nan)
    top = np.nanmax(shares, initial=0)
    least = 0 if role != "landed_fraction" else _LEAST_LANDED if largest > 100 else _LEAST_LANDED_IN_DOUBT
    if not least <= top <= 1 + _ROUNDING:
        raise InputError(
            f"{source} holds neither shares from 0 to 1 nor a part of the catch numbers: "
            f"its values reach {largest:g}, and {top:.3g} times the catch"
        )
    if role == "landed_fraction":
        journal.note(f"{source} holds landed numbers, not shares, and was divided by the catch numbers.")
    shares = np.minimum(shares, 1)
    shares[:, ~is_caught] = role != "discard_numbers"
    mean = period.mean(role, yearly=shares)
    return 1 - mean if role == "discard_numbers" else mean


def _abundance(period: _Period, catch: Array | None, mean_fishing: Array, mean_mortality: Array) -> Array | None:
    """Return the numbers at the start of the next year: the assessment's own, or those of Baranov's equation.

    That is N = C Z / (F (1 − exp(−Z))), with Z = F + M. A gap is filled with the survivors of the year before.
    """
    fishing = period.yearly("fishing_mortality")
    mortality = period.yearly("mortality")
    fishing = np.where(np.isnan(fishing), mean_fishing, fishing)
    deaths = fishing + np.where(np.isnan(mortality), mean_mortality, mortality)
    if "stock_numbers" in period.data:
        numbers = period.yearly("stock_numbers")
        origin = "the assessment's stock numbers"
    elif catch is None:
        return None
    elif np.any(fishing == 0) or np.any(catch[:, 0] == 0):
        journal.note("Some age was not caught, so no abundance follows from the catches; results are for each recruit.")
        return None
    else:
        numbers = catch * deaths / fishing / -np.expm1(-deaths)
        origin = "catches and F"
    recruits = numbers[numbers[:, 0] > 0, 0]
    abundance = np.full(len(period.ages), np.nan)
    abundance[0] = np.exp(np.log(recruits).mean()) if len(recruits) else np.nan
    for known, rate in zip(numbers, deaths, strict=True):
        survivors = np.where(np.isnan(known), abundance, known) * np.exp(-rate)
        abundance[1:] = survivors[:-1]
        abundance[-1] += survivors[-1]
    if np.isnan(abundance).any():
        journal.note(f"Too many values are missing for an abundance from {origin}; results are for each recruit.")
        return None
    journal.note(
        f"The abundance is that at the start of {period.last + 1}, from {origin}; recruits "
        "are their geometric mean over those years."
    )
    return abundance
