"""Seeded random cases from the whole case language, in all three families.

The parameters K, P, q and s are the units of the stock, of money, of effort and of time. `room` loosens every bound.
So a case in other units, or with looser bounds, is the same case with other parameters.
"""

from dataclasses import dataclass, field

from .models import Draw, short

UNITS = {"K": 1.0, "P": 1.0, "q": 1.0, "s": 1.0, "room": 1.0}


@dataclass
class Wide:
    case: dict
    features: list[str]
    #: Simple policies, each a formula by control.
    policies: list[dict] = field(default_factory=list)
    #: The tests that compare it with a variant of itself, of which the seed picks one.
    relations: tuple[str, ...] = ("units", "looser")
    #: The money that is in play, against which a value counts as 0.
    worth: float = 1.0
    verb: str = "solve"

    @property
    def description(self):
        return ", ".join(self.features)


def wide(seed):
    draw = Draw(2, seed)
    family = draw.one_of(well_mixed=11, coast=3, game=1, age=1.6, cohort=2.4)
    if family == "age":
        return _age(draw)
    if family == "cohort":
        return _cohort(draw)
    return _game(draw) if family == "game" else _biomass(draw, has_coast=family == "coast")


def _cost(draw, top, features):
    """The cost of the effort E, which is of order `top`."""
    shape = draw.one_of(linear=3, quadratic=3, fixed=2, kink=2)
    features.append(f"{shape} cost")
    cost = f"{draw.between(0.02, 0.25)} * E"
    if shape == "quadratic" or (shape != "linear" and draw.chance(0.5)):
        cost += f" + {short(draw.between(0.05, 0.5) / top)} * E^2"
    if shape == "fixed":
        step = f"(1 - exp(-E / {short(0.03 * top)}))" if draw.chance(0.6) else "(E > 0)"
        cost += f" + {short(draw.between(0.01, 0.08) * top)} * {step}"
    if shape == "kink":
        cost += f" + {draw.between(0.05, 0.4)} * max(E - {short(draw.between(0.1, 0.5) * top)}, 0)"
    return cost


def _biomass(draw, has_coast):
    r = draw.log_between(0.2, 1.2)
    top = short(r * draw.between(0.8, 3))
    discount = short(r * draw.log_between(0.04, 0.4))
    features = ["coast" if has_coast else "well mixed"]
    kind = draw.one_of(effort=6, rate=2, sigmoid=1.5, stocked=2, pest=2)
    features.append(kind)
    start = draw.between(0.15, 1.1)
    growth = f"{r} * V * (1 - V)"
    catch = {"rate": "E / 3", "sigmoid": f"V * E^2 / ({short(top / 2)} + E^2 / {top})"}.get(kind, "E * V")
    revenue = f"-{draw.between(0.5, 3)} * V" if kind == "pest" else catch
    cost = _cost(draw, top, features)
    if kind == "pest":
        top = short(r * draw.between(1.5, 4))
        start = draw.log_between(0.02, 0.5)
    case = {
        "model": "spatial",
        "discount": f"{discount} * s",
        "parameters": dict(UNITS),
        "definitions": {"V": "v / K", "E": "e * q"},
        "species": {"v": {}},
        "controls": {"e": {"min": 0, "max": f"{top} * room / q", "removal": {"v": f"s * K * {catch}"}}},
    }
    policies = [{"e": f"{short(top * share)} / q"} for share in (0.15, 0.4)]
    policies.append({"e": f"{top} / q * min(max((V - {draw.between(0.3, 0.55)}) / 0.1, 0), 1)"})
    if kind == "stocked":
        growth = f"-{r} * V" if draw.chance(0.6) else f"-{r} * V * (0.3 + V)"
        start = 0 if draw.chance(0.7) else start
        price = f"{draw.between(0.1, 0.4)} * u" + draw.chance(0.5) * f" + {short(0.2 / r)} * u^2"
        stocking = {"min": 0, "max": f"{r} * room", "removal": {"v": "-s * K * u"}, "profit": f"-s * P * ({price})"}
        case["controls"]["u"] = stocking
        policies = [{"e": f"{short(top * share)} / q", "u": r} for share in (0.3, 0.6, 1)]
    case["species"]["v"] = {"growth": f"s * K * ({growth})", "initial": f"{start} * K"}

    if draw.chance(0.2):
        features.append("horizon")
        case["horizon"] = f"{short(draw.between(3, 12) / r)} / s"
        if kind != "pest" and draw.chance(0.6):
            case["terminal"] = f"{draw.between(0.1, 0.6)} * P * V"
    if draw.chance(0.15):
        features.append("seasons")
        period = short(draw.between(0.7, 2) / r)
        case["period"] = f"{period} / s"
        revenue = f"(1 + {draw.between(0.1, 0.5)} * sin(2 * pi * t * s / {period})) * ({revenue})"
    case["controls"]["e"]["profit"] = f"s * P * ({revenue} - ({cost}))"
    if kind in ("effort", "sigmoid") and draw.chance(0.2):
        features.append("bycatch")
        rate = short(r * draw.between(0.4, 1.2))
        case["species"]["w"] = {"growth": f"s * {rate} * w * (1 - w)", "initial": draw.between(0.4, 1)}
        case["controls"]["e"]["removal"]["w"] = f"s * {draw.between(0.2, 0.8)} * E * w"
        case["controls"]["e"]["profit"] += f" + s * P * {short(r * draw.between(0.02, 0.15))} * w"
    if kind in ("effort", "rate", "sigmoid") and start > 0.4 and draw.chance(0.25):
        features.append("floor")
        case["species"]["v"]["min"] = f"{short(min(start, 0.8) * draw.between(0.5, 0.9))} * K / room"
    length = short(draw.between(2, 6)) if has_coast else 1
    case["parameters"]["L"] = length
    if kind != "pest" and draw.chance(0.2):
        features.append("limit")
        case["totals"] = {"H": f"{catch} / L"}
        case["limits"] = {"H": {"max": f"{short(r * draw.between(0.1, 0.3))} * room"}}
        if "period" in case and draw.chance(0.5):
            case["limits"]["H"] = {"max": f"{short(r * period * 0.2)} * room / s", "per": "period"}
    if has_coast:
        _coast(draw, case, features, length, r)
    relations = ("units", "looser") if has_coast else ("units", "looser", "uniform")
    return Wide(case, features, policies, relations, length * r / discount / 4)


def _coast(draw, case, features, length, r):
    case["domain"] = {"interval": [0, "L"], "size": length / 16, "degree": 1}
    for species in case["species"].values():
        species["diffusion"] = f"{short(r * draw.log_between(0.1, 2))} * s"
    stock = case["species"]["v"]
    stock["initial"] += " * (1 + 0.3 * x / L)"
    if draw.chance(0.4):
        features.append("zone")
        case["domain"]["zones"] = {"open": f"x > {draw.one_of(**{'0.25': 1, '0.5': 1})} * L"}
        case["controls"]["e"]["on"] = "open"
    if "min" not in stock and draw.chance(0.4):
        features.append("flow")
        stock["flow"] = [f"{short(r * draw.between(0.05, 0.3))} * s"]


def _game(draw):
    r = draw.log_between(0.3, 1)
    discount = short(r * draw.log_between(0.05, 0.3))
    controls = {}
    for name in "ab":
        cost = f"{draw.between(0.05, 0.25)} * {name} * q + {short(draw.between(0.2, 1) / r)} * ({name} * q)^2"
        controls[name] = {
            "player": name.upper(),
            "min": 0,
            "max": f"{short(r * draw.between(0.3, 2))} / q",
            "removal": {"v": f"s * {name} * q * v"},
            "profit": f"s * P * ({name} * q * v / K - ({cost}))",
        }
    case = {
        "model": "spatial",
        "discount": f"{discount} * s",
        "parameters": UNITS | {"L": 1},
        "species": {"v": {"growth": f"s * {r} * v * (1 - v / K)", "initial": f"{draw.between(0.2, 1)} * K"}},
        "controls": controls,
    }
    features = ["game"]
    if draw.chance(0.4):
        features.append("one market")
        case["totals"] = {f"H{name}": f"{name} * q * v / K / L" for name in "ab"}
        case["profit"] = f"-s * P * L * {short(draw.between(0.2, 1) / r)} * (Ha + Hb)^2"
    if draw.chance(0.3):
        features.append("horizon")
        case["horizon"] = f"{short(draw.between(3, 12) / r)} / s"
    return Wide(case, features, [], ("units", "uniform"), r / discount / 4, "compete")


def _age(draw):
    oldest = draw.one_of(**{"3": 1, "4": 1, "6": 1})
    features = ["age"]
    top = draw.between(1, 3)
    cost = _cost(draw, top, features)
    is_farm = draw.chance(0.4)
    fish = {"mortality": f"{draw.between(0.1, 0.4)} + {draw.between(0.05, 0.3)} * B"}
    controls = {
        "e": {
            "varies": ["space", "time"],
            "min": 0,
            "max": f"{top} * room / q",
            "removal": {"n": "E * (a > 1) * n"},
            "profit": "P * E * (a > 1) * w * n / K",
            "cost": f"0.3 * P * ({cost})",
        }
    }
    policies = [{"e": f"{short(top * share)} / q"} for share in (0.2, 0.5)]
    policies.append({"e": f"{top} / q * (sin(4 * pi * t / {oldest}) < -0.5)"})
    if is_farm:
        features.append("stocked")
        fish["initial"] = 0 if draw.chance(0.6) else "0.5 * K * exp(-0.5 * a)"
        price = f"P * ({draw.between(0.03, 0.15)} * u + {draw.between(0.02, 0.1)} * u^2)"
        controls["u"] = {
            "varies": ["space", "time"],
            "min": 0,
            "max": "room",
            "stocking": {"n": "K * u"},
            "cost": price,
        }
        policies = [policy | {"u": 0.7} for policy in policies]
    else:
        fish["initial"] = f"{draw.between(0.3, 1.5)} * K * exp(-0.4 * a)"
        fish["fertility"] = f"{draw.between(0.8, 2)} * (a > 1) / (1 + B)"
    if draw.chance(0.25):
        features.append("closed season")
        controls["e"]["max"] += " * (sin(pi * t) < 0.7)"
    case = {
        "model": "age",
        "discount": draw.between(0.02, 0.15),
        "horizon": short(int(oldest) * draw.between(0.9, 1.4)),
        "parameters": UNITS | {"L": 1},
        "age": {"max": int(oldest), "cells": 16},
        "definitions": {"E": "e * q", "w": f"(1 - exp(-{draw.between(0.5, 1.2)} * a))^3"},
        "totals": {"B": "w * n / K"},
        "species": {"n": fish},
        "controls": controls,
    }
    return Wide(case, features, policies, ("units", "looser", "uniform"))


def _cohort(draw):
    count = int(draw.between(4, 9))
    top = draw.between(0.6, 2.5)
    features = ["cohort"]
    cost = _cost(draw, top, features).replace("(E > 0)", "(1 - exp(-30 * E))")
    case = {
        "model": "cohort",
        "discount_factor": draw.between(0.75, 0.92),
        "max_effort": f"{top} * room / q",
        "plus_group": draw.chance(0.5),
        "parameters": dict(UNITS),
        "definitions": {"E": "effort * q"},
        "cost": f"0.3 * P * ({cost})",
        "at_age": {
            "age": list(range(1, count + 1)),
            "mortality": draw.between(0.1, 0.4),
            "weight": f"2 * (1 - exp(-{draw.between(0.2, 0.6)} * a))^3",
            "price": "P / K",
            "selectivity": f"q / (1 + exp(-2 * (a - {draw.between(1, 3.5)})))",
            "maturity": f"1 / (1 + exp(-2 * (a - {draw.between(2, 3.5)})))",
            "abundance": f"K * exp(-{draw.between(0.25, 0.6)} * (a - 1))",
        },
    }
    law = draw.one_of(beverton=2, hockey=1)
    features.append(law)
    half = draw.between(0.05, 0.3)
    case["recruitment"] = f"K * ssb / ({half} * K + ssb)" if law == "beverton" else f"min(K, ssb / {2 * half})"
    if draw.chance(0.6):
        features.append("horizon")
        case["horizon"] = int(draw.between(10, 40))
    if draw.chance(0.3):
        features.append("floor")
        case["limits"] = {"min_ssb": f"{draw.between(0.1, 0.35)} * K / room"}
    policies = [{"effort": [top * share]} for share in (0.1, 0.3)]
    policies += [{"effort": [0.0] * rest + [top]} for rest in (2, 4)]
    return Wide(case, features, policies, worth=3.0)
