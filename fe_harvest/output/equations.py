"""A case's equations as lines of text, in the user's own names and formulas."""

from collections.abc import Iterator
from typing import Any


def equations(case: dict[str, Any]) -> list[str]:
    lines = list(_cohort(case) if case["model"] == "cohort" else _continuous(case))
    lines += [f"{name} = ∫ {formula} da" for name, formula in case.get("totals", {}).items()]
    lines += [f"{name} = {formula}" for name, formula in case.get("definitions", {}).items()]
    if parameters := case.get("parameters"):
        lines.append(",  ".join(f"{name} = {value}" for name, value in parameters.items()))
    return lines


def _continuous(case: dict[str, Any]) -> Iterator[str]:
    has_ages, has_space, controls = case["model"] == "age", "domain" in case, case["controls"]
    gains = []
    for control in controls.values():
        over = f" over {control.get('on', 'domain')}" * has_space
        gains += [f"∫ ({control['profit']}){' da' * has_ages}{over}"] if "profit" in control else []
        gains += [f"− ({control['cost']}){over}"] if "cost" in control else []
    fading = f"exp(−{case['discount']} t) " if case.get("discount") else ""
    span = f"∫ from 0 to {case.get('horizon', '∞')} of" if fading or "horizon" in case else "the long-run mean of"
    yield f"maximise {span} {fading}[ {' + '.join(gains).replace('+ −', '−')} ]"
    for name, species in case["species"].items():
        removals = [
            (c.get("on", "domain"), c["removal"][name]) for c in controls.values() if name in c.get("removal", {})
        ]
        terms = [f"∇·({species['diffusion']} ∇{name})"] if has_space and species.get("diffusion") else []
        terms += [f"− ∇·({species['flow']} {name})"] if species.get("flow") else []
        terms += [f"+ ({species['growth']})"] if "growth" in species else []
        terms += [f"− ({species['mortality']}) {name}"] if "mortality" in species else []
        terms += [f"− ({removal})" for part, removal in removals if part == "domain"]
        yield f"∂{name}/∂t{f' + ∂{name}/∂a' * has_ages} = {' '.join(terms).removeprefix('+ ') or 0}"
        yield from (f"removal of {name} on {part} = {removal}" for part, removal in removals if part != "domain")
        if has_ages:
            stocking = "".join(f" + {c['stocking'][name]}" for c in controls.values() if name in c.get("stocking", {}))
            yield f"{name} at age 0 = ∫ ({species.get('fertility', 0)}) {name} da{stocking}"
        yield f"{name} at time 0 = {species['initial']}"
    yield from (f"{c.get('min', '−∞')} ≤ {name} ≤ {c.get('max', '∞')}" for name, c in controls.items())


def _cohort(case: dict[str, Any]) -> Iterator[str]:
    yield f"maximise Σ {case.get('discount_factor', 1)}^t [ Σ price · catch_weight · catch − ({case.get('cost', 0)}) ]"
    yield "Z = mortality + effort · (selectivity + discard_selectivity)"
    yield "catch = N · effort · selectivity · (1 − exp(−Z)) / Z"
    yield "N(age + 1, t + 1) = N(age, t) · exp(−Z)"
    yield f"recruits = {case.get('recruitment', 'the first abundance, or 1')}"
    yield f"0 ≤ effort ≤ {case.get('max_effort', '∞')}"
    yield from (f"{name} = {value}" for table in ("at_age", "limits") for name, value in case.get(table, {}).items())
