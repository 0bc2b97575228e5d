"""Numbers, names and units as a report words them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from fe_harvest.output.stated_case import Named, StatedCase, StatedLimit, Term

#: What a column or a field is called, by the prefix of its header. The user's name fills the gap.
KINDS = {
    "shadow_price": "shadow price of {}",
    "stock": "stock of {}",
    "effort": "effort {}",
    "catch": "catch of {}",
    "yield": "yield of {}",
    "ssb": "spawning biomass of {}",
    "recruits": "recruits of {}",
    "landings": "landings of {}",
    "total": "total {}",
    "switching": "switching function of {}",
    "multiplier": "multiplier of n ≥ 0 of {}",
    "cut": "cut from the rate of {}",
    "earnings": "earnings of {}",
    "tax": "tax on {}",
    "fee": "fee on {}",
    "limit_price": "price of the limit on {}",
    "limit_min": "lower limit on {}",
    "limit_max": "upper limit on {}",
    "mixing_share": "share of the time at the high level of {}",
    "mixing_low": "low level of {}",
    "mixing_high": "high level of {}",
    "risk": "risk of breaking the limit on {}",
    "noise": "noise {}",
    "at_min": "share with {} at its min",
    "at_max": "share with {} at its max",
}
#: Units of time that have a singular and a plural. Any other is written as it was given.
_CALENDAR = ("year", "season", "month", "week", "day", "hour")
#: How many of some of them make a year.
_IN_A_YEAR = {"year": 1.0, "yr": 1.0, "month": 12.0, "week": 52.0, "day": 365.0}
#: A period within this share of a year is one.
_LEAP = 0.01
#: The ways to write the power of a length, by dimension.
_POWERS = ((), ("",), ("²", "^2", "2"), ("³", "^3", "3"))


def split(header: str) -> tuple[str, str]:
    """Split a column or field such as stock_cod, as its kind and the user's name."""
    if header in ("yield_per_recruit", "ssb_per_recruit"):
        return header, ""
    kind = next((kind for kind in KINDS if header.startswith(f"{kind}_")), header)
    return kind, header[len(kind) + 1 :]


def kind_words(kind: str) -> str:
    """Return what several columns of one kind are called together."""
    if kind not in KINDS:
        return kind.replace("_", " ")
    return KINDS[kind].removesuffix(" {}").removesuffix(" of").removesuffix(" on").format("the control")


def shortened(name: str, most: int) -> str:
    return name if len(name) <= most else f"{name[: most - 1]}…"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(value: object, digits: int = 4) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def rounded(value: float, digits: int) -> str:
    """Write a number with no more than these digits, however large it is."""
    return number(float(f"{value:.{digits}g}"), digits)


def percent(share: float, sign: str = "") -> str:
    return f"{100 * share:{sign}.{2 if abs(share) < 0.995 else 3}g}%" if abs(share) < 9.99 else f"{share:{sign},.0%}"


def listed(items: Iterable[str]) -> str:
    *others, last = list(items) or ["none"]
    return f"{', '.join(others)} and {last}" if others else last


def significant(value: float, error: float | None, most: int = 7) -> int:
    """Return the digits of a value, down to the first of its error."""
    if not (error and value and math.isfinite(value / error)):
        return most
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(error))) + 1, 2), most)


def _with(text: str, unit: str) -> str:
    return f"{text} {unit}" if unit else text


@dataclass(frozen=True)
class Wording:
    """A case's own labels and units."""

    case: StatedCase
    model: str
    #: A shoreline is projected to km, whatever the case says.
    in_km: bool = False
    dimension: int = 0
    #: The calendar time of t = 0, if it is known.
    first_year: float | None = None

    def _named(self, name: str) -> Named:
        total = self.case.get("totals", {}).get(name)
        named = self.case.get("species", {}).get(name) or self.case.get("controls", {}).get(name)
        return named or (total if isinstance(total, dict) else {})

    def name(self, name: str) -> str:
        """In a game, a species may be followed by the player or the control that a price of it is for."""
        species, _, whose = name.partition("_for_")
        if whose and not self._named(name) and species in self.case.get("species", {}):
            return f"{self.name(species)} for {self.name(whose)}"
        return str(self._named(name).get("label") or name)

    def amount(self, name: str, value: float, digits: int = 4) -> str:
        return _with(number(value, digits), self._named(name).get("unit", ""))

    def catch(self, species: str, value: float) -> str:
        return _with(number(value), self.unit(f"catch_{species}") or self.per_time)

    def _biomass_unit(self, species: str) -> str:
        """Return the unit of a density's integral over the water, if it can be told: t for t/km² on a lake."""
        own = str(self._named(species).get("unit", ""))
        if "domain" not in self.case:
            return own
        amount, _, measure = own.replace(" per ", "/").rpartition("/")
        is_per_water = self.length and measure.strip() in [self.length + power for power in _POWERS[self.dimension]]
        return amount.strip() if is_per_water else ""

    @property
    def length(self) -> str:
        return "km" if self.in_km else self.case.get("units", {}).get("length", "")

    @property
    def _money(self) -> str:
        return self.case.get("units", {}).get("money", "")

    def _time(self, plural: bool) -> str:
        unit = str(self.case.get("units", {}).get("time", ""))
        return unit.removesuffix("s") + "s" * plural if unit.removesuffix("s") in _CALENDAR else unit

    @property
    def per_time(self) -> str:
        return "a year" if self.model == "cohort" else f"per {self._time(False) or 'unit of time'}"

    @property
    def year(self) -> float | None:
        """How long a year is, if the case says."""
        is_yearly = self.model == "cohort" or (self.first_year is not None and not self._time(False))
        return 1.0 if is_yearly else _IN_A_YEAR.get(self._time(False).lower())

    @property
    def _period_length(self) -> Term | None:
        stated = self.case.get("period", 1)
        return self.case.get("parameters", {}).get(stated) if isinstance(stated, str) else stated

    @property
    def period(self) -> str:
        """What one period is called."""
        length = self._period_length
        if self.year and isinstance(length, int | float) and abs(length / self.year - 1) < _LEAP:
            return "year"
        return self._time(False) if length == 1 and self._time(False) in _CALENDAR else "period"

    def total(self, name: str) -> str:
        """Return what a total, or another subject of a limit, is called."""
        is_own = name in self.case.get("totals", {}) or split(name)[0] not in KINDS
        return self.name(name) if is_own else self.label(name)

    def _total_unit(self, name: str) -> str:
        """Return a total's own unit, or that of the catch or the stock that it integrates."""
        total = self.case.get("totals", {}).get(name)
        formula = total.get("formula") if isinstance(total, dict) else total
        if own := self._named(name).get("unit"):
            return own
        for species in self.case.get("species", {}) if self.model == "spatial" and formula else ():
            if formula == species:
                return self._biomass_unit(species)
            if any(each.get("removal", {}).get(species) == formula for each in self.case.get("controls", {}).values()):
                return self.unit(f"catch_{species}")
        return ""

    def of_total(self, name: str, value: object, digits: int = 4) -> str:
        return _with(number(value, digits), self._total_unit(name))

    def limit(self, name: str, limit: StatedLimit) -> str:
        """Return a limit in words: "landings (at most 40 t per year)"."""
        unit = self._total_unit(name)
        if "per" in limit:
            unit = _with(self.unit_of_sum(f"total_{name}"), f"per {self.period}").strip()
        least = number(limit.get("min"), 7)
        most = number(limit.get("max"), 7)
        bounds = f"at most {most}" if "min" not in limit else f"at least {least}"
        bounds = f"between {least} and {most}" if "min" in limit and "max" in limit else bounds
        return f"{self.total(name)} ({_with(bounds, unit)})"

    def easing(self, name: str) -> str:
        return f"easing it by {self.of_total(name, 1)}"

    def money_within(self, value: float, error: float | None) -> str:
        """Word an amount with the digits that its estimated error leaves."""
        return self.money(value, significant(value, error))

    def money(self, value: float, digits: int = 4) -> str:
        return _with(rounded(value, digits), self._money)

    def duration(self, value: float, digits: int = 3) -> str:
        return _with(number(value, digits), self._time(number(value, digits) != "1"))

    def time(self, value: float, digits: int = 3) -> str:
        """Word a time since the start, as a calendar time if there is one."""
        if self.first_year is None:
            return self.time_of_cycle(value, digits)
        return f"{self.first_year + float(f'{value:.{digits}g}'):.10g}"

    def time_of_cycle(self, value: float, digits: int = 3) -> str:
        return f"{'t =' if self._time(False) else 'time'} {self.duration(value, digits)}"

    def part(self, control: str) -> str:
        """Return where a control acts."""
        part = self.case.get("controls", {}).get(control, {}).get("on", "domain")
        return {"domain": "the water", "shore": "the shore"}.get(part, f"'{part}'")

    def label(self, header: str) -> str:
        """Return what a column or a field is called."""
        kind, name = split(header)
        # The one stock of a plain cohort case has no name of its own.
        if not name or (self.model == "cohort" and name == "stock" and kind in ("stock", "catch")):
            return kind_words(kind)
        if kind == "effort" and (name == kind or self.name(name) != name):
            return self.name(name)
        if kind == "total" and self.name(name) != name:
            return self.name(name)
        return KINDS[kind].format(self.name(name))

    def unit(self, header: str) -> str:
        kind, name = split(header)
        own = str(self._named(name).get("unit", ""))
        time = self._time(False)
        in_space = "domain" in self.case
        biomass = self._biomass_unit(name)
        if kind == "effort" or (kind == "stock" and (self.model == "spatial" or not in_space)):
            return own
        if kind == "total":
            return self._total_unit(name)
        if kind in ("catch", "profit", "earnings"):
            amount = biomass if kind == "catch" else self._money
            return amount and f"{amount} {self.per_time}"
        if kind == "shadow_price" and biomass and self._money:
            return f"{self._money} per {biomass}"
        if header in ("time", "age", "period"):
            return self._time(True) if time else ""
        return {"x": self.length, "y": self.length, "z": self.length, "value": self._money}.get(header, "")

    def unit_of_sum(self, header: str) -> str:
        """Return the unit of a rate that is summed over some time."""
        return self.unit(header).removesuffix(f" {self.per_time}")

    def axis(self, header: str, text: str | None = None) -> str:
        """Return a column's label, or `text`, with the column's unit."""
        text = self.label(header) if text is None else text
        unit = self.unit(header)
        return f"{text} ({unit})" if unit else text
