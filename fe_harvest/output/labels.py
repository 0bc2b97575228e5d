"""Numbers, names and units as a report words them."""

from collections.abc import Iterable
from dataclasses import dataclass

from fe_harvest.output.stated_case import Named, StatedCase, StatedLimit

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


def percent(share: float, sign: str = "") -> str:
    return f"{100 * share:{sign}.{2 if abs(share) < 0.995 else 3}g}%" if abs(share) < 9.99 else f"{share:{sign},.0%}"


def listed(items: Iterable[str]) -> str:
    *others, last = list(items) or ["none"]
    return f"{', '.join(others)} and {last}" if others else last


def bounded(name: str, limit: StatedLimit) -> str:
    """Return a limit as an inequality."""
    summed = f"{name} summed over each period" if "per" in limit else name
    least = number(limit.get("min"), 7)
    most = number(limit.get("max", "∞"), 7)
    if "min" in limit and "max" in limit:
        return f"{least} ≤ {summed} ≤ {most}"
    return f"{summed} ≥ {least}" if "min" in limit else f"{summed} ≤ {most}"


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
        return self.case.get("species", {}).get(name) or self.case.get("controls", {}).get(name) or {}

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
    def period(self) -> str:
        """What one period is called."""
        is_unit = self.case.get("period") == 1
        return (
            "year"
            if self.model == "cohort"
            else (is_unit and self._time(False) in _CALENDAR and self._time(False)) or "period"
        )

    def money(self, value: float, digits: int = 4) -> str:
        return _with(number(value, digits), self._money)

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
        return KINDS[kind].format(self.name(name))

    def unit(self, header: str) -> str:
        kind, name = split(header)
        own = str(self._named(name).get("unit", ""))
        time = self._time(False)
        in_space = "domain" in self.case
        biomass = self._biomass_unit(name)
        if kind == "effort" or (kind == "stock" and (self.model == "spatial" or not in_space)):
            return own
        if kind in ("catch", "profit", "earnings"):
            amount = biomass if kind == "catch" else self._money
            return amount and f"{amount} {self.per_time}"
        if kind == "shadow_price" and biomass and self._money:
            return f"{self._money} per {biomass}"
        if header in ("time", "age", "period"):
            return self._time(True) if time else ""
        return {"x": self.length, "y": self.length, "z": self.length, "value": self._money}.get(header, "")

    def axis(self, header: str, text: str | None = None) -> str:
        """Return a column's label, or `text`, with the column's unit."""
        text = self.label(header) if text is None else text
        unit = self.unit(header)
        return f"{text} ({unit})" if unit else text
