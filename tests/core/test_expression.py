import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pfail as pf
from pfail.common.expression import Expression

VALUES = {"E": np.array([2.0]), "lambda": np.array([3.0]), "σ_y": np.array([5.0]), "P": np.array([[1.0, 2.0, 4.0]])}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("E * lambda ^ 2", 18),
        ("-E^2", -4),
        ("E^-1", 0.5),
        ("E^lambda^2", 512),
        ("E**3 / 4 / 2", 1),
        ("σ_y − E × 2", 1),
        ("1 - E - lambda", -4),
        ("max(P) + min(E, lambda, 1)", 5),
        ("sum(P^2) + P[-1]", 25),
        ("where(E > lambda, 1, 7)", 7),
        ("cos(pi) * ln(e)", -1),
        ("E² + 1e-1", 4.1),
        ("hypot(lambda, 4)", 5),
    ],
)
def test_arithmetic(text, value):
    assert Expression(text)(VALUES)[0] == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "E.real",
        "[E for E in P]",
        "open(E)",
        "E if E else 1",
        "9**9**9**9",
        "(" * 5000 + "E" + ")" * 5000,
        "-" * 5000 + "E",
        "",
        "E +",
        "(E",
        "E)",
        "2 E",
        "1,5",
        "sqrt(E, E)",
        "1 < E < 3",
        "P[3]",
        "P",
        "x" * 2_000_000,
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(pf.InputError) as refusal:
        Expression(text)(VALUES)
    assert len(str(refusal.value)) < 300


def test_a_sum_of_ten_thousand_terms():
    names = [f"x{i}" for i in range(10_000)]
    assert Expression(" + ".join(names))(dict.fromkeys(names, np.ones(1)))[0] == 10_000


def test_an_undefined_value_is_not_hidden_by_a_comparison():
    assert np.isnan(Expression("where(sqrt(-E) > 1, 1, 2)")(VALUES)[0])


TREES = st.recursive(
    st.sampled_from(["E", "σ_y", "1.5", "0.25"]),
    lambda part: (
        st.tuples(part, st.sampled_from("+-*"), part).map(" ".join) | part.map("({})".format) | part.map("-{}".format)
    ),
)


@given(TREES)
def test_it_agrees_with_python(text):
    assert Expression(text)(VALUES)[0] == pytest.approx(eval(text, {"E": 2.0, "σ_y": 5.0}))


@given(
    st.lists(st.sampled_from([*"EP+-*/^(),[]<=.0 9'", "max(", "1e308", "sum(", "if("]), max_size=12).map("".join)
    | st.text()
)
def test_no_text_gives_a_traceback(text):
    with contextlib.suppress(pf.InputError):
        expression = Expression(text)
        expression.variables(VALUES)
        assert expression(VALUES).shape == (1,)


@pytest.mark.parametrize("text", ["R * 90% - S", "R * 90 % + S", "S - R * 90%", "(R * 90%) - S"])
def test_a_percentage_is_not_taken_for_a_remainder(text):
    with pytest.raises(pf.InputError, match="Write 90% as 0.9"):
        pf.Problem({"R": pf.Normal(mean=10, std=1), "S": 5.0}, limit_state=text)
