import math
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from labnet.errors import InputError
from labnet.model.formulas.expression import parse

X = np.array([-0.9, -0.3, 0.2, 0.7])

formulas = st.recursive(
    st.sampled_from(["x", "k", "2", "0.5", "pi"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["sin", "cos", "tanh", "atan", "asinh"]), inner
        )
        | st.builds("({})**{}".format, inner, st.integers(0, 3))
        | st.builds("({} / (2 + sin({})))".format, inner, inner)
        | st.builds("{}(2 + tanh({}))".format, st.sampled_from(["log", "sqrt", "exp"]), inner)
        | st.builds("{}(sin({}))".format, st.sampled_from(["tan", "sinh", "cosh", "erf"]), inner)
    ),
    max_leaves=6,
)


@given(formulas, st.sampled_from("xk"))
def test_values_and_derivatives_agree_with_sympy(text, variable):
    ours, theirs = parse(text, ["k"]), sympy.sympify(text)
    for _ in range(2):
        expected = [float(theirs.subs({"x": x, "k": 1.3})) for x in X[:2]]
        assert ours(X[:2], {"k": 1.3}) == pytest.approx(expected, rel=1e-8, abs=1e-9)
        assert ours.scalar({"k": 1.3})(X[0]) == pytest.approx(expected[0], rel=1e-8, abs=1e-9)
        ours, theirs = ours.derivative(variable), theirs.diff(variable)


@given(st.text("x0123456789+-*/^().,e sqrt", max_size=25))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        expression = parse(text)
    except InputError as error:
        assert "Cannot read" in str(error)
    else:
        assert expression.derivative()(X).shape == X.shape


@pytest.mark.parametrize(
    ("text", "values", "slopes"),
    [
        ("sqrt(x)", [0, 0, 2], [0, 0, 0.25]),
        ("x^1.5", [0, 0, 8], [0, 0, 3]),
        ("abs(x)", [4, 0, 4], [-1, 0, 1]),
        ("max(x - 1, 0)", [0, 0, 3], [0, 0, 1]),
        ("min(x, 1)", [-4, 0, 1], [1, 1, 0]),
    ],
)
def test_kinks(text, values, slopes):
    term = parse(text)
    assert not term.smooth
    assert term([-4, 0, 4]).tolist() == values
    assert term.derivative()([-4, 0, 4]).tolist() == slopes


def test_a_root_that_never_meets_zero_is_smooth():
    assert parse("sqrt(1 + x^2) - 1").smooth


@pytest.mark.parametrize("text", ["-x^2", "-x**2", "−x²", " - X ^ 2 "])
def test_spellings_of_one_term(text):
    assert parse(text)(3) == -9


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("__import__('os').getcwd()", "code"),
        ("x.real", "code"),
        ("9^9^9^9", "too large"),
        ("x^1000", "exponent"),
        ("x/0", "not defined"),
        ("1e999*x", "too large"),
        ("2x", r'write it as "2\*x"'),
        ("sine(x)", 'Did you mean "sin'),
        ("k*x", "network.parameters"),
        ("max(x)", "2 arguments"),
        ("-" * 100 + "x", "nests"),
        ("x+" * 600 + "x", "longer"),
    ],
)
def test_refusals_name_their_cause(text, reason):
    with pytest.raises(InputError, match=reason):
        parse(text)


def test_an_expression_survives_pickling():
    assert pickle.loads(pickle.dumps(parse("2^x - 1"))).derivative()(1) == pytest.approx(
        math.log(4)
    )
