"""Block means of an 8-bit converter with little noise, against the signal that was rounded."""

import numpy as np
import pytest

from labnet_drivers.instruments.rounding import levels


@pytest.mark.parametrize(("noise", "most"), [(0.15, 0.065), (0.25, 0.03), (0.6, 0.035)])
def test_a_slow_sweep_is_not_pulled_towards_the_codes(noise, most):
    signal = 100 + 9 * np.linspace(0, 1, 200 * 500).reshape(200, 500) ** 2
    codes = np.round(np.random.default_rng(0).normal(signal, noise)).astype(np.uint8)
    found, plain = (np.std(x - signal.mean(axis=1)) for x in (levels(codes, 1), codes.mean(axis=1)))
    assert found < most
    assert plain > 2 * most or noise > 0.5


def test_a_fast_sweep_dithers_itself_and_is_left_alone():
    signal = np.linspace(3, 250, 20 * 400).reshape(20, 400)
    codes = np.round(np.random.default_rng(0).normal(signal, 0.2)).astype(np.uint8)
    assert levels(codes, 1) == pytest.approx(codes.mean(axis=1), abs=0.01)
