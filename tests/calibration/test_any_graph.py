import pytest

import labnet
from benchmarks.calibration import calibration_errors, example, with_imperfections


def campaign_of(truth, **network):
    experiment = {"shots": 18, "interval": 0.05, "samples": 21, "pulse": 0.02}
    simulation = {"noise": 1e-3, "edges": truth}
    return labnet.Campaign(network=network, experiment=experiment, simulation=simulation)


RING = {"1 -> 2": "x + 0.3*x^2", "2 -> 3": "-tanh(1.5*x)", "3 -> 1": "0.8*x - 0.2*x^3"}
DRAINED = {"1 -> 1": "-tanh(2*x)", "1 -> 2": "x + 0.3*x^2", "2 -> 3": "sin(x)"}


@pytest.mark.parametrize(
    ("make", "count", "gains"),
    [
        (lambda: campaign_of(RING, edges=list(RING), measured=["3"]), 12, 0.02),
        (lambda: campaign_of(DRAINED, edges=list(DRAINED), excited=["1", "2"]), 10, 0.003),
        (lambda: example("oscillator"), 6, 0.005),
    ],
    ids=["ring", "splines", "driven through a cycle"],
)
def test_the_rig_is_found_within_its_errors(make, count, gains):
    campaign = with_imperfections(make())
    calibration = labnet.calibrate(campaign)
    errors = calibration_errors(campaign, calibration)
    assert (len(errors), calibration.warnings) == (count, [])
    for key, (error, stderr) in errors.items():
        assert abs(error) < 4 * stderr, key
        assert stderr < gains or not key.endswith("gain"), key


def test_a_leak_that_a_flow_can_mimic_is_not_claimed_and_a_fast_child_is_not_taken_for_its_parent():
    calibration = labnet.calibrate(example("reaction"))
    assert calibration.values()["nodes.A.leak"].source == "assumed"
    assert any('nodes.A.leak = "?"' in note for note in calibration.notes)
    assert calibration.values()["sensors.B.gain"].value == pytest.approx(1, abs=0.005)
