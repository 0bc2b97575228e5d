"""The optimality conditions of a spatial or an age model, derived from its formulas and typeset.

A stock v with diffusion D and flow b has the shadow price λ, which obeys

    ρ λ − ∂λ/∂t = ∇·(D ∇λ) + b·∇λ + ∂H/∂v   in the water,      D ∂λ/∂n = ∂H/∂v   on an edge.

Taxis, and coefficients that depend on v, add the other terms of the derivative of ∫ j·∇λ in v.
"""

from collections.abc import Iterator

from markupsafe import Markup

from fe_harvest.numerics.kernel import Expr, derivative, symbol
from fe_harvest.output.equations import mathml
from fe_harvest.output.equations.formulas import Formulas, Unwritable, written
from fe_harvest.output.equations.hamiltonian import Place, Price, PrintedHamiltonian
from fe_harvest.output.equations.mathml import Signed, Sum, name, terms_of
from fe_harvest.output.equations.model_equations import Equation, at_age_0, divergence, gradient, relation, vector
from fe_harvest.output.run import Run

_EDGES = ("shore", "mainland", "islands", "left", "right", "bottom", "top", "front", "back")


def conditions(run: Run) -> list[Equation]:
    """Return the conditions, or none for a verb that does not solve them or if they cannot be written out."""
    without_conditions = ("simulate", "periodic", "mesh", "compete", "fit", "tune")
    if run.summary["model"] == "cohort" or run.summary["verb"] in without_conditions:
        return []
    if "game" in run.summary:
        return []
    formulas = Formulas(run.case)
    try:
        hamiltonian = PrintedHamiltonian(run.case, formulas, has_ages=run.summary["model"] == "age")
        lines = [line for species in run.case["species"] for line in _costate(run, formulas, hamiltonian, species)]
        return lines + list(_control_laws(run, hamiltonian)) if run.summary["model"] == "spatial" else lines
    except Unwritable:
        return []


def _shadow_price(species: str) -> Markup:
    return mathml.indexed("λ", species)


def _priced(parts: dict[Price, str]) -> Sum:
    terms: Sum = []
    for price, formula in parts.items():
        factor = mathml.indexed("μ", price.name) if price.of == "total" else _shadow_price(price.name)
        factor = at_age_0(factor) if price.of == "births" else factor
        terms += terms_of(formula) if price.of == "profit" else mathml.times(terms_of(formula), factor)
    return terms


def _is_edge(run: Run, part: str) -> bool | None:
    """Return None for a group of a mesh file that nothing tells the kind of."""
    domain = run.case.get("domain", {})
    if part in domain.get("zones", {}):
        return False
    is_open = any(part in species.get("outflow", {}) for species in run.case["species"].values())
    if part in _EDGES or part in domain.get("boundaries", {}) or is_open:
        return True
    efforts = [f"effort_{key}" for key, control in run.case["controls"].items() if control.get("on") == part]
    drawn = [fields for fields in run.fields.values() if fields.patch.dimension == 2]
    return efforts[0] in drawn[0].outlines if efforts and drawn else None


def _transport(run: Run, formulas: Formulas, stock: str) -> tuple[Sum, Sum]:
    """Return what moving fish add to the costate's equation in the water, and the costate's flux through an edge."""

    def changed(expression: Expr) -> str:
        return written(derivative(expression, stock))

    in_water: Sum = []
    through_edge: Sum = []
    for key, species in run.case["species"].items():
        price = _shadow_price(key)
        density = symbol(key)
        diffusion = species.get("diffusion", 0)
        outward = mathml.partial(price, "𝐧")
        if key == stock:
            in_water += divergence(mathml.times(terms_of(diffusion), gradient(price)))
            through_edge += mathml.times(terms_of(diffusion), outward)
        crowding = terms_of(changed(formulas.read(diffusion)))
        in_water += mathml.negated(mathml.times(crowding, gradient(name(key)), gradient(price)))
        flow = [changed(formulas.read(component) * density) for component in species.get("flow", ())]
        if set(flow) - {"0"}:
            in_water.append(Signed(False, mathml.product(vector([*flow]), gradient(price))))
        for other, pull in species.get("taxis", {}).items():
            drift = terms_of(changed(formulas.read(pull) * density))
            in_water += mathml.times(drift, gradient(name(other)), gradient(price))
            if other == stock:
                in_water += mathml.negated(divergence(mathml.times(terms_of(pull), name(key), gradient(price))))
                through_edge += mathml.negated(mathml.times(terms_of(pull), name(key), outward))
    return in_water, through_edge


def _where(place: Place) -> str:
    return f"on {' within '.join(place)}"


def _costate(run: Run, formulas: Formulas, hamiltonian: PrintedHamiltonian, stock: str) -> Iterator[Equation]:
    case = run.case
    price = _shadow_price(stock)
    has_ages = run.summary["model"] == "age"
    places = hamiltonian.marginal(stock)
    moves, flux = _transport(run, formulas, stock) if "domain" in case else ([], [])
    ageing = [Signed(True, mathml.partial(price, axis)) for axis in "ta"[: 1 + has_ages]]
    interest = mathml.times(terms_of(case.get("discount", 0)), price)
    yield relation("the costate equation", interest + ageing, moves + _priced(places.pop((), {})))
    for place, parts in places.items():
        if is_edge := _is_edge(run, place[0]):
            yield relation(_where(place), flux, _priced(parts))
        else:
            unless = "; if that is a boundary, this is the flux of the shadow price there" * (is_edge is None)
            yield Equation(f"{_where(place)}, its right side gains{unless}", mathml.pieces(_priced(parts)))
    fixed = case["species"][stock].get("fixed", {})
    yield from (relation(f"on {edge}", price, []) for edge in fixed)
    if flux and "shore" not in fixed and ("shore",) not in places:
        yield relation("on any other edge" if places or fixed else "on the shore", flux, [])
    if has_ages:
        yield relation("at the greatest age", price, [])
    if "horizon" in case and run.summary["verb"] == "solve":
        worth = formulas.read(case.get("terminal", 0))
        terms = terms_of(written(derivative(worth, stock)))
        through_totals = any(written(derivative(worth, total)) != "0" for total in case.get("totals", {}))
        yield relation("at the horizon" + ", besides what the totals add" * through_totals, price, terms)


def _control_laws(run: Run, hamiltonian: PrintedHamiltonian) -> Iterator[Equation]:
    for key, control in run.case["controls"].items():
        summed = ", summed over all that it is tied to," * bool(run.tied_in(key))
        part = control.get("on", "domain")
        margin = mathml.partial(name("H"), key)
        for place, parts in hamiltonian.marginal(key).items():
            if not place or part in ("domain", *place):
                is_own = place in ((), (part,))
                law = f"the switching function; wherever {key} is off its bounds it is{summed} zero"
                lead = [margin, mathml.sign("=")] if is_own else []
                yield Equation(law if is_own else f"{_where(place)} it gains", lead + mathml.pieces(_priced(parts)))
