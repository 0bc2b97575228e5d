"""The typeset equations of a report, and the optimality conditions that it derives."""

from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fe_harvest as fh
from fe_harvest.numerics.kernel import derivative, evaluate
from fe_harvest.output.equations import mathml
from fe_harvest.output.equations.conditions import conditions
from fe_harvest.output.equations.formulas import Formulas, Unwritable, written
from fe_harvest.output.equations.hamiltonian import PrintedHamiltonian
from fe_harvest.output.equations.model_equations import model_equations

SHAPES = "({} + {})", "({} - {})", "({} * {})", "(-{} / (2 + {}^2))", "max({}, sin({}))", "((2 + {}^2)^-cos({}))"
FORMULAS = st.recursive(
    st.sampled_from(["v", "lambda", "0.5", "3", "(v > 1)"]),
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=5,
)


def read_back(math):
    """MathML as a formula, with only the brackets that it shows or that its layout implies."""

    def text(node):
        parts = [text(child) for child in node]
        layouts = {"mfrac": "(({}) / ({}))", "msup": "{}^({})", "msub": "{}_{}"}
        return layouts[node.tag].format(*parts) if node.tag in layouts else (node.text or "") + "".join(parts)

    return text(ElementTree.fromstring(f"<math>{math}</math>")).translate(str.maketrans("⋅[]\xa0", "*() "))


def value_of(formula, **values):
    return float(evaluate(Formulas({}).read(formula), {"v": 1.3, "lambda": 0.7} | values))


def shown(equations):
    return [(equation.remark, read_back("".join(equation.pieces))) for equation in equations]


@given(FORMULAS)
def test_a_typeset_formula_means_what_was_written(formula):
    assert value_of(read_back(mathml.formula(formula))) == pytest.approx(value_of(formula))


@given(FORMULAS)
def test_a_typeset_derivative_matches_a_difference(formula):
    typeset = read_back(mathml.formula(written(derivative(Formulas({}).read(formula), "v"))))
    difference = (value_of(formula, v=1.3 + 1e-6) - value_of(formula, v=1.3 - 1e-6)) / 2e-6
    assert value_of(typeset) == pytest.approx(difference, rel=1e-5, abs=1e-6)


def test_a_derivative_that_nobody_would_read_is_left_out():
    with pytest.raises(Unwritable):
        written(derivative(Formulas({}).read("(1 + v * " * 35 + "v" + ")" * 35), "v"))


def test_the_solver_s_steady_state_meets_the_derived_conditions():
    case = fh.Case(
        model="spatial",
        discount=0.1,
        profit="(2 - landings) * landings",
        definitions={"eaten": "0.5 * v * w / (1 + v)"},
        totals={"landings": "e * v"},
        species={
            "v": {"growth": "v * (1 - v) - eaten", "initial": 1},
            "w": {"growth": "eaten - 0.3 * w^2", "initial": 0.5},
        },
        controls={"e": {"min": 0, "removal": {"v": "e * v"}, "profit": "0.2 * sqrt(w) - e^2"}},
    )
    result = fh.steady(case)
    state, stated = result.summary, result._case
    levels = {name: each["mean"] for group in ("species", "controls") for name, each in state[group].items()}
    prices = {name: each["mean"] for name, each in state["shadow_prices"].items()}
    prices |= {"": 1, "landings": 2 - 2 * state["totals"]["landings"]["mean"]}
    for name, interest in (("v", 0.1 * prices["v"]), ("w", 0.1 * prices["w"]), ("e", 0)):
        terms = PrintedHamiltonian(stated, Formulas(stated)).marginal(name)[()]
        margin = sum(prices[price.name] * value_of(formula, **levels) for price, formula in terms.items())
        assert margin == pytest.approx(interest, abs=1e-7)


def test_the_costate_of_a_river_runs_upstream_and_has_its_edges():
    run = fh.steady("river")._run
    assert ("on right", "outward flux of v=speed*v") in shown(model_equations(run))
    costate, *edges, _ = shown(conditions(run))
    assert costate[1] == "0.05*λ_v−((∂λ_v) / (∂t))=∇*(spread*∇λ_v)+(speed)*∇λ_v+e+(1−2*v−e)*λ_v"
    assert edges[:2] == [("on right", "spread*((∂λ_v) / (∂𝐧))=−speed*λ_v"), ("on left", "λ_v=0")]


def test_a_term_from_python_stays_text():
    run = fh.steady(fh.load("halibut", {"species.fish.growth": lambda fish, r, K: r * fish * (1 - fish / K)}))._run
    assert "(a Python function of fish, r, K)" in dict(shown(model_equations(run)))["the stock"]
    assert conditions(run) == []
