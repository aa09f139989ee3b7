"""Matching formulas to curves that are given as numbers."""

import numpy as np
import pytest

from labnet.identification.splines.formulas import advice, match_curve
from labnet.model.formulas.expression import parse

X = np.linspace(-1, 1.5, 120)


@pytest.mark.parametrize(
    ("family", "values", "unit"),
    [
        ("straight line", -1.3 * X, 1.0),
        ("tanh", 0.4 * X + np.tanh(4 * X), 1e-6),
        ("dead zone", np.sign(X) * np.maximum(np.abs(X) - 0.3, 0), 1e3),
        ("diode", np.expm1(-3 * X), 1.0),
    ],
)
def test_the_family_comes_first_in_any_unit(family, values, unit):
    noisy = values + np.random.default_rng(0).normal(0, 1e-3, len(X))
    best = match_curve(unit * X, noisy, np.full(len(X), 1e-3))[0]
    assert best.family == family and best.is_within_band
    assert parse(str(best))(unit * X) == pytest.approx(values, abs=0.02)


def test_it_says_when_none_will_do():
    wavy = X + 0.3 * np.sin(9 * X**2)
    assert "keep the spline" in advice(match_curve(X, wavy, np.full(len(X), 1e-3)))
    assert "too uncertain" in advice(match_curve(X, wavy, np.full(len(X), 1.0)))
