"""A case's equations, typeset in the user's own names and formulas."""

from collections.abc import Iterator
from typing import NamedTuple, cast

from markupsafe import Markup

from fe_harvest.output.equations import mathml
from fe_harvest.output.equations.hamiltonian import total_of
from fe_harvest.output.equations.mathml import Signed, Sum, formula, name, terms_of
from fe_harvest.output.labels import listed
from fe_harvest.output.run import Run
from fe_harvest.output.stated_case import StatedCase, StatedSpecies, Term

NABLA = mathml.upright("∇")


class Equation(NamedTuple):
    #: What it is, or where it holds.
    remark: str
    #: MathML. A line may break between two pieces.
    pieces: list[Markup]


def relation(remark: str, left: Sum | Markup, right: Sum, sign: str = "=") -> Equation:
    first, *others = mathml.pieces(right)
    lead = [left] if isinstance(left, Markup) else mathml.pieces(left)
    return Equation(remark, [*lead, mathml.sign(sign) + first, *others])


def gradient(of: Markup) -> Markup:
    return mathml.row(NABLA, of)


def divergence(terms: Sum) -> Sum:
    return [Signed(False, mathml.product(NABLA, mathml.fenced(mathml.whole(terms))))] if terms else []


def vector(components: list[Term]) -> Markup:
    return mathml.fenced(mathml.row(mathml.element("mo", ",").join(map(formula, components))))


def at_age_0(of: Markup) -> Markup:
    return mathml.row(of, mathml.fenced(mathml.row(name("a"), mathml.sign("="), formula(0))))


def model_equations(run: Run) -> list[Equation]:
    case = run.case
    model = run.summary["model"]
    lines = list(_cohort(case) if model == "cohort" else _continuous(case, model == "age"))
    if run.is_game:
        lines[0] = Equation("the joint value, which only a sole owner would maximise", lines[0].pieces)
    for total, limit in run.limits.items():
        always = "a limit in each year" if model == "cohort" else "a limit at all times"
        remark = "a limit on its sum over each period" if "per" in limit else always
        lines.append(_bounds(remark, total, limit.get("min"), limit.get("max")))
    lines += [relation("a definition", name(key), terms_of(term)) for key, term in case.get("definitions", {}).items()]
    if run.parameters:
        pairs = [name(key) + mathml.sign("=") + formula(value) for key, value in run.parameters.items()]
        lines.append(Equation("the parameters", [*(pair + mathml.words(",  ") for pair in pairs[:-1]), pairs[-1]]))
    return lines


def _bounds(remark: str, subject: str, least: Term | None, most: Term | None) -> Equation:
    if most is None:
        return relation(remark, name(subject), terms_of("-∞" if least is None else least), "≥")
    lead = name(subject) if least is None else formula(least) + mathml.sign("≤") + name(subject)
    return relation(remark, lead, terms_of(most), "≤")


def _integral(terms: Sum, variable: str, *limits: Markup) -> Sum:
    if not terms:
        return []
    symbol = mathml.element("mo", "∫")
    symbol = mathml.element("msubsup" if len(limits) > 1 else "msub", symbol, *limits) if limits else symbol
    return [Signed(False, mathml.row(symbol, mathml.as_factor(terms), mathml.words(" d"), name(variable)))]


def _summed(case: StatedCase, density: Term, part: str = "domain", over_age: bool = False) -> Sum:
    terms = _integral(terms_of(density), "a") if over_age else terms_of(density)
    return _integral(terms, "x", mathml.words("water" if part == "domain" else part)) if "domain" in case else terms


def _objective(case: StatedCase, has_ages: bool) -> Iterator[Equation]:
    gains = terms_of(case.get("profit", 0))
    profit = mathml.upright("Π")
    rate = case.get("discount")
    for control in case["controls"].values():
        part = control.get("on", "domain")
        gains += _summed(case, control.get("profit", 0), part, has_ages)
        gains += mathml.negated(_summed(case, control.get("cost", 0), part))

    def discounted(terms: Sum, time: Term) -> Sum:
        if not rate or not terms:
            return terms
        exponent = mathml.whole(mathml.negated(mathml.times(terms_of(rate), mathml.as_factor(terms_of(time)))))
        return [
            Signed(
                False, mathml.product(mathml.element("msup", mathml.upright("e"), exponent), mathml.as_factor(terms))
            )
        ]

    if not rate and "horizon" not in case:
        yield Equation("maximise", [mathml.words("the long-run mean of ") + profit])
    else:
        span = formula(0), formula(case.get("horizon", "∞"))
        left = discounted(_summed(case, case.get("terminal", 0), over_age=has_ages), case.get("horizon", 0))
        remark = "maximise, with the last term taken at the horizon" if left else "maximise"
        yield Equation(remark, mathml.pieces(_integral(discounted([Signed(False, profit)], "t"), "t", *span) + left))
    yield relation("the profit per unit of time", profit, gains)


def _transport(density: Markup, species: StatedSpecies) -> Sum:
    terms = divergence(mathml.times(terms_of(species.get("diffusion", 0)), gradient(density)))
    if species.get("flow"):
        terms += mathml.negated(divergence([Signed(False, mathml.product(vector(species["flow"]), density))]))
    for other, pull in species.get("taxis", {}).items():
        terms += mathml.negated(divergence(mathml.times(terms_of(pull), density, gradient(name(other)))))
    return terms


def _stock(case: StatedCase, key: str, has_ages: bool) -> Iterator[Equation]:
    species = case["species"][key]
    controls = case["controls"].values()
    density = name(key)
    removals = [(c.get("on", "domain"), c["removal"][key]) for c in controls if key in c.get("removal", {})]
    moves = _transport(density, species) if "domain" in case else []
    terms = moves + terms_of(species.get("growth", 0))
    terms += mathml.negated(mathml.times(terms_of(species.get("mortality", 0)), density))
    terms += [term for part, removal in removals if part == "domain" for term in mathml.negated(terms_of(removal))]
    edges = {*species.get("fixed", {}), *species.get("outflow", {})}
    is_open = edges or any(part != "domain" for part, _ in removals)
    closed = f"; {'nothing else' if is_open else 'nothing'} crosses the shore" * (bool(moves) and "shore" not in edges)
    changes = [Signed(False, mathml.partial(density, axis)) for axis in "ta"[: 1 + has_ages]]
    yield relation(f"the stock{closed}", changes, terms)
    for part, removal in (each for each in removals if each[0] != "domain"):
        yield relation(f"on {part}", mathml.words("removal of ") + density, terms_of(removal))
    yield from (relation(f"on {edge}", density, terms_of(level)) for edge, level in species.get("fixed", {}).items())
    for edge, flux in species.get("outflow", {}).items():
        yield relation(f"on {edge}", mathml.words("outward flux of ") + density, terms_of(flux))
    if has_ages:
        births = _integral(mathml.times(terms_of(species.get("fertility", 0)), density), "a")
        stocking = [term for control in controls for term in terms_of(control.get("stocking", {}).get(key, 0))]
        yield relation("births and stocking", at_age_0(density), births + stocking)
    yield relation("at time 0", density, terms_of(species["initial"]))
    if str(species.get("min", "-inf")) != "-inf":
        yield relation("a floor", density, terms_of(species["min"]), "≥")


def _continuous(case: StatedCase, has_ages: bool) -> Iterator[Equation]:
    yield from _objective(case, has_ages)
    if "period" in case:
        yield _bounds("in the formulas, the time starts again with each period", "t", 0, case["period"])
    for key in case["species"]:
        yield from _stock(case, key, has_ages)
    for key, control in case["controls"].items():
        varies = control.get("varies")
        tied = "" if varies is None else f", varying with {listed(varies)} only" if varies else ", at one level"
        yield _bounds(f"a control{tied}", key, control.get("min"), control.get("max"))
    for key in case.get("totals", {}):
        term, part = total_of(case, key)
        is_local = has_ages and not (isinstance(stated := case["totals"][key], dict) and "on" in stated)
        yield relation(
            "a total", name(key), _integral(terms_of(term), "a") if is_local else _summed(case, term, part, has_ages)
        )


def _cohort(case: StatedCase) -> Iterator[Equation]:
    def summed(index: str, terms: Sum) -> Sum:
        symbol = mathml.element("munder", mathml.element("mo", "∑"), name(index))
        return [Signed(False, mathml.row(symbol, mathml.as_factor(terms)))]

    yield Equation("maximise", mathml.pieces(summed("t", terms_of(f"({case.get('discount_factor', 1)})^t * Π"))))
    fleets = case.get("controls", {})
    revenue = summed("a", terms_of("price * catch_weight * catch"))
    fishing = terms_of("effort * (selectivity + discard_selectivity)")
    if fleets or "species" in case:
        revenue = summed("stocks", summed("fleets", revenue))
        fishing = summed("fleets", fishing)
    costs = [term for each in (case, *fleets.values()) for term in terms_of(each.get("cost", 0))]
    profit = revenue + terms_of(case.get("profit", 0)) + mathml.negated(costs)
    yield relation("a year's profit", mathml.upright("Π"), profit)
    yield relation("total mortality", name("Z"), terms_of("mortality") + fishing)
    yield relation("Baranov's catch", name("catch"), terms_of("N * effort * selectivity * ((1 - exp(-Z)) / Z)"))
    yield relation("the survivors", formula("N(a + 1, t + 1)"), terms_of("N(a, t) * exp(-Z)"))
    stocks = {f" of {key}": each for key, each in case.get("species", {}).items()}
    for of, stock in (stocks or {"": cast(StatedSpecies, case)}).items():
        yield relation(f"the recruits{of}", name("R"), terms_of(stock.get("recruitment", "the first abundance, or 1")))
        for key, value in stock.get("at_age", {}).items():
            column = [Signed(False, vector([*value]))] if isinstance(value, list) else terms_of(value)
            yield relation(f"by age{of}", name(key), column)
    if not fleets:
        yield _bounds("the control", "effort", 0, case.get("max_effort"))
    for key, fleet in fleets.items():
        yield _bounds("a fleet's effort", key, fleet.get("min", 0), fleet.get("max", case.get("max_effort")))
        gear = {
            "selectivity": fleet.get("selectivity", {}),
            "discard_selectivity": fleet.get("discard_selectivity", {}),
        }
        for kind, by_stock in gear.items():
            for caught, term in by_stock.items():
                yield relation(f"of {key} for {caught}", name(kind), terms_of(term))
    for key in case.get("totals", {}):
        yield relation("a total", name(key), terms_of(total_of(case, key)[0]))
    for key, limit in case.get("limits", {}).items():
        if key in ("max_catch_change", "last_catch"):
            yield relation("a limit", name(key), terms_of(str(limit)))
