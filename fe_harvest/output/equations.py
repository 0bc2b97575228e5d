"""A case's equations as lines of text, in the user's own names and formulas."""

import re
from collections.abc import Iterator

from fe_harvest.output.run import Run
from fe_harvest.output.stated_case import StatedCase, StatedSpecies, Term
from fe_harvest.output.words import bounded, listed


def equations(run: Run) -> list[str]:
    case, model = run.case, run.summary["model"]
    lines = list(_cohort(case) if model == "cohort" else _continuous(case, model == "age"))
    lines += [bounded(name, limit) + " at all times" * ("per" not in limit) for name, limit in run.limits.items()]
    lines += [f"{name} = {formula}" for name, formula in case.get("definitions", {}).items()]
    if run.parameters:
        lines.append(",  ".join(f"{name} = {value}" for name, value in run.parameters.items()))
    return lines


def _factor(term: Term) -> str:
    """In brackets, unless it is one name or one number."""
    return str(term) if re.fullmatch(r"[\w.]+", str(term)) else f"({term})"


def _integral(case: StatedCase, density: Term, part: str = "domain", over_age: bool = False) -> str:
    if not over_age and "domain" not in case:
        return _factor(density)
    return f"∫ {_factor(density)}{' da' * over_age}{f' over {part}' * ('domain' in case)}"


def _objective(case: StatedCase, has_ages: bool) -> str:
    gains = [_factor(case["profit"])] if "profit" in case else []
    for control in case["controls"].values():
        part = control.get("on", "domain")
        gains += [_integral(case, control["profit"], part, has_ages)] if "profit" in control else []
        gains += [f"− {_integral(case, control['cost'], part)}"] if "cost" in control else []
    rate, profit = case.get("discount"), f"[ {' + '.join(gains).replace('+ −', '−') or 0} ]"
    if not rate and "horizon" not in case:
        return f"the long-run mean of {profit}"

    def discounted(time: Term) -> str:
        return f"exp(−{_factor(rate)} · {_factor(time)}) " if rate else ""

    left = (
        f" + {discounted(case['horizon'])}{_integral(case, case['terminal'])} at the end" if "terminal" in case else ""
    )
    return f"∫ from 0 to {case.get('horizon', '∞')} of {discounted('t')}{profit} dt{left}"


def _transport(name: str, species: StatedSpecies) -> list[str]:
    terms = [f"∇·({_factor(species['diffusion'])} ∇{name})"] if species.get("diffusion") else []
    terms += [f"− ∇·([{', '.join(map(str, species['flow']))}] {name})"] if species.get("flow") else []
    return terms + [f"− ∇·({_factor(pull)} {name} ∇{other})" for other, pull in species.get("taxis", {}).items()]


def _stock(case: StatedCase, name: str, has_ages: bool) -> Iterator[str]:
    species, controls = case["species"][name], case["controls"].values()
    removals = [(c.get("on", "domain"), c["removal"][name]) for c in controls if name in c.get("removal", {})]
    moves = _transport(name, species) if "domain" in case else []
    terms = [*moves, *([f"+ ({species['growth']})"] if "growth" in species else [])]
    terms += [f"− ({species['mortality']}) {name}"] if "mortality" in species else []
    terms += [f"− ({removal})" for part, removal in removals if part == "domain"]
    yield f"∂{name}/∂t{f' + ∂{name}/∂a' * has_ages} = {' '.join(terms).removeprefix('+ ') or 0}"
    yield from (f"removal of {name} on {part} = {removal}" for part, removal in removals if part != "domain")
    yield from (f"{name} = {density} on {edge}" for edge, density in species.get("fixed", {}).items())
    yield from (f"outward flux of {name} on {edge} = {flux}" for edge, flux in species.get("outflow", {}).items())
    edges = {*species.get("fixed", {}), *species.get("outflow", {})}
    if moves and "shore" not in edges:
        is_open = edges or any(part != "domain" for part, _ in removals)
        yield f"no {'other ' * bool(is_open)}flux of {name} through the shore"
    if has_ages:
        stocking = "".join(f" + {c['stocking'][name]}" for c in controls if name in c.get("stocking", {}))
        yield f"{name} at age 0 = ∫ ({species.get('fertility', 0)}) {name} da{stocking}"
    yield f"{name} at time 0 = {species['initial']}"
    if str(species.get("min", "-inf")) != "-inf":
        yield f"{name} ≥ {species['min']}"


def _continuous(case: StatedCase, has_ages: bool) -> Iterator[str]:
    yield f"maximise {_objective(case, has_ages)}"
    if "period" in case:
        yield f"in the formulas, t runs from 0 to {case['period']} and starts again"
    for name in case["species"]:
        yield from _stock(case, name, has_ages)
    for name, control in case["controls"].items():
        varies = control.get("varies")
        tied = "" if varies is None else f", varying with {listed(varies)} only" if varies else ", one constant level"
        yield f"{control.get('min', '−∞')} ≤ {name} ≤ {control.get('max', '∞')}{tied}"
    for name, total in case.get("totals", {}).items():
        formula, part = (total["formula"], total.get("on", "domain")) if isinstance(total, dict) else (total, "domain")
        yield f"{name} = {f'∫ {_factor(formula)} da' if has_ages else _integral(case, formula, part)}"


def _cohort(case: StatedCase) -> Iterator[str]:
    yield f"maximise Σ {case.get('discount_factor', 1)}^t [ Σ price · catch_weight · catch − ({case.get('cost', 0)}) ]"
    yield "Z = mortality + effort · (selectivity + discard_selectivity)"
    yield "catch = N · effort · selectivity · (1 − exp(−Z)) / Z"
    yield "N(age + 1, t + 1) = N(age, t) · exp(−Z)"
    yield f"recruits = {case.get('recruitment', 'the first abundance, or 1')}"
    yield f"0 ≤ effort ≤ {case.get('max_effort', '∞')}"
    yield from (
        f"{name} = {value}" for name, value in (*case.get("at_age", {}).items(), *case.get("limits", {}).items())
    )
