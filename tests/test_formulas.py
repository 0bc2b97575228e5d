import math

import numpy as np
import pytest
from helpers import refusal
from hypothesis import given, settings
from hypothesis import strategies as st

import fe_harvest as fh
from fe_harvest.case.scope import Scope
from fe_harvest.numerics.kernel import derivative, evaluate

VALUES = {"lambda": 0.7, "β": 1.3}


def value(text):
    return float(evaluate(Scope(VALUES, {}).read("formula", text), VALUES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2*3", 3),
        ("1-2-3", -4),
        ("0 < lambda < β", 1),
        ("1 < lambda < β", 0),
        ("max(1, β, -3)", 1.3),
        ("log(exp(β))", 1.3),
        ("1e-3 + .5", 0.501),
        ("cos(pi)", -1),
        ("0 * β", 0),
        ("2 × −β", -2.6),
    ],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


leaves = st.floats(0.1, 3).map(lambda x: (repr(x), x)) | st.sampled_from(list(VALUES.items()))
BINARY = {"+": lambda a, b: a + b, "-": lambda a, b: a - b, "*": lambda a, b: a * b}
UNARY = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "-": lambda a: -a}
trees = st.recursive(
    leaves,
    lambda inner: (
        st.builds(
            lambda op, a, b: (f"({a[0]} {op} {b[0]})", BINARY[op](a[1], b[1])),
            st.sampled_from(list(BINARY)),
            inner,
            inner,
        )
        | st.builds(lambda name, a: (f"{name}({a[0]})", UNARY[name](a[1])), st.sampled_from(list(UNARY)), inner)
    ),
    max_leaves=12,
)


@given(trees)
def test_formulas_mean_what_arithmetic_means(tree):
    assert value(tree[0]) == pytest.approx(tree[1], abs=1e-9)


WORDS = [
    *"+-*/^(),<>0129.",
    "**",
    "==",
    "β",
    "lambda",
    "exp(",
    "ln(",
    "sqrt(",
    "min(",
    "abs(",
    "1e308",
    "1e-320",
    " ",
    "__import__",
    "'",
]


@settings(max_examples=1500)
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=14).map("".join))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        expression = Scope(VALUES, {}).read("formula", text)
    except fh.InputError as error:
        assert str(error).startswith("formula: ")
    else:
        assert np.ndim(evaluate(derivative(derivative(expression, "β"), "β"), VALUES)) == 0


@pytest.mark.parametrize(
    "text",
    ["9^9^9^9", "(" * 3000, "-" * 3000 + "1", "β^" * 500 + "1", "1+" * 5000 + "1", "β.real", "open('x')", "1/0", "β/0"],
)
def test_hostile_formulas_are_refused(text):
    assert refusal(value, text).startswith("formula: ")


def test_definitions_cannot_loop_or_explode():
    assert "through itself" in refusal(Scope({}, {"p": "q", "q": "p"}).finish)
    doubling = {f"d{i + 1}": f"d{i} * sin(d{i})" for i in range(60)} | {"d0": "β"}
    assert "limits" in refusal(Scope(VALUES, doubling).finish)


def test_the_deepest_formula_can_be_differentiated():
    assert math.isfinite(
        fh.steady(
            fh.load(
                "coast", {"species.v.growth": "sin(" * 35 + "-v * (v - beta) * (v - 1)" + ")" * 35, "domain.size": 2}
            )
        ).value
    )


def test_nan_is_named_with_its_place():
    message = refusal(fh.steady, fh.load("coast", {"species.v.growth": "sqrt(10 - x) * v"}))
    assert "species.v.growth is not a number (NaN) at x = 1" in message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"species.v.difusion": 1}, "'species.v.difusion'. Did you mean 'diffusion'"),
        ({"domain.sise": 1}, "Did you mean 'size'"),
        ({"domain.zones.z.were": "x"}, "Did you mean 'where'"),
        ({"controls.k.removal.w": "k"}, "no species 'w'"),
        ({"controls.k.profit": "p * cach"}, "controls.k.profit: unknown name 'cach'. Did you mean 'catch'"),
        ({"controls.k.max": -1}, "controls.k.min is above its max"),
        ({"species.v.initial": "v"}, "cannot depend on 'v'"),
        ({"discount": -0.1}, "discount cannot be negative"),
        ({"domain.interval": [3, 1]}, "domain.interval"),
        ({"parameters.v": 1}, "already taken"),
        ({"model": "spacial"}, "Did you mean 'spatial'"),
        ({"format": 2}, "upgrade"),
        ({"domain.size": 1e-12}, "Raise domain.size"),
    ],
)
def test_mistakes_name_their_key(changes, words):
    assert words in refusal(lambda: fh.steady(fh.load("coast", changes)))
