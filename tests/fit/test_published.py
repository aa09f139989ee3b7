"""Published problems, against the answers that their sources give."""

import numpy as np
import pytest

from benchmarks.problems import DUFFING, duffing, solve
from labnet.identification.fit import fit


@pytest.mark.parametrize(
    ("name", "squares"), [("pinene", 19.872), ("marine", 1.9746e7), ("schaefer", 240.57)]
)
def test_the_least_squared_error_is_reached_from_no_guess(outside_data, name, squares):
    assert solve(outside_data / "problems", name)[1] == pytest.approx(squares, rel=1e-4)


def test_no_sensor_is_given_up(outside_data):
    found = solve(outside_data / "problems", "focus-e")[0].parameters
    assert found["k0"].value + found["m0"].value == pytest.approx(0.352, abs=1e-3)


def test_a_heater_read_in_celsius(outside_data):
    found = solve(outside_data / "problems", "tclab-one-sensor")[0].parameters
    assert sorted(x.value for x in found.values()) == pytest.approx([0.00669, 0.0673], rel=2e-3)


def test_a_forced_oscillator_from_an_unknown_state_and_latency():
    result = fit(*duffing(0, samples=400))
    values, errors = np.transpose([*result.estimates[1:], *result.rig.values()])
    assert (np.abs(values - np.hstack([*DUFFING.values()])) < 4 * errors).all()
    assert errors.max() < 0.03
