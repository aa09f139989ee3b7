from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.calibration import example
from labnet.campaign import Calibration
from labnet.errors import InputError
from labnet.model.imperfections import Imperfection
from labnet_calibration.steps import parse_typed

STORED = Path(__file__).parent.parent / "data" / "calibration-v1.toml"
BY_HAND = """\
version = 1
accuracy = 0.001
correlations = [{ between = ["nodes.1.gain", "nodes.1.leak"], value = 0.5 }]
[nodes]
1 = { gain = { value = 2.0, stderr = 1e-4 }, leak = { value = 0.05, stderr = 2e-4 } }
2 = { gain = 0.97, bias = { value = 0.0, source = "assumed" } }
[sensors.3]
gain = { value = 0.5, stderr = 0.0 }
noise = { value = 0.001 }
"""


def test_the_first_version_of_the_file_opens():
    calibration = Calibration.load(STORED)
    assert calibration.gain("1") == pytest.approx(1.03, abs=5e-4)
    assert calibration.gain("3") == 1
    assert calibration.noise()["3"] == pytest.approx(1.2e-3, rel=0.1)
    assert calibration.stderr("nodes.1.gain") == pytest.approx(1.03e-3, rel=0.02)
    assert calibration.check_campaign(example("path3-board-imperfect")) == []


def test_the_probes_error_is_common_to_measured_gains_and_to_no_typed_one():
    prior = Calibration.from_toml(BY_HAND).prior()
    names = [("sensor gain", "3"), ("gain", "1"), ("leak", "1"), ("gain", "2")]
    assert prior.names == tuple(Imperfection(*name) for name in names)
    assert prior.mean.tolist() == [0.5, 2.0, 0.05, 0.97]
    expected = [[25, -100, 0, 0], [-100, 401, 1, 0], [0, 1, 4, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(prior.covariance, 1e-8 * np.array(expected), atol=1e-20)


def test_caveats_name_what_was_assumed_and_typed():
    assumed, typed = Calibration.from_toml(BY_HAND).caveats()
    assert "assumed ideal" in assumed and "node 2 bias" in assumed
    assert "node 2 gain = 0.97 (taken as exact)" in typed


@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3))
def test_no_edit_of_the_correlations_makes_a_variance_negative(values):
    pairs = [("gain", "leak"), ("gain", "bias"), ("leak", "bias")]
    calibration = Calibration(
        nodes={"1": {name: {"value": 2, "stderr": 1} for name in ("gain", "leak", "bias")}},
        correlations=[
            {"between": (f"nodes.1.{a}", f"nodes.1.{b}"), "value": value}
            for (a, b), value in zip(pairs, values, strict=True)
        ],
    )
    covariance = calibration.prior().covariance
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    np.testing.assert_allclose(np.diag(covariance), 1)


@given(st.text(min_size=1), st.text(), st.floats(-1e9, 1e9), st.floats(1e-300, 1e9))
def test_any_name_and_number_survive_the_file(node, text, value, stderr):
    calibration = Calibration(
        date=datetime(2031, 2, 3, 4, 5, tzinfo=UTC),
        notes=[text],
        devices={node: text},
        nodes={node: {"leak": {"value": value, "stderr": stderr}}},
    )
    again = Calibration.from_toml(calibration.to_toml())
    assert again == calibration
    assert again.prior().names == (Imperfection("leak", node),)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "cal.toml"
    path.write_text(f"# at 23 °C\n{BY_HAND}", encoding=encoding, newline="\r\n")
    assert Calibration.load(path) == Calibration.from_toml(BY_HAND)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "not a calibration"),
        ("version = 1", "version = 2", "Update labnet"),
        ("gain = 0.97", "gain = 0", "cannot be corrected"),
        ("gain = 0.97", "gain = nan", "finite"),
        ("gain = 0.97", "gian = 0.97", 'Did you mean "gain"'),
        ("stderr = 1e-4", "stderr = -1e-4", "at least 0"),
        ("nodes.1.leak", "nodes.1.leek", 'Did you mean "nodes.1.leak"'),
        ("value = 0.001", "value = -0.001", "standard deviation"),
        (BY_HAND, "version = 1", "no .nodes."),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, old, new, message):
    path = tmp_path / "cal.toml"
    path.write_text(BY_HAND.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"cal.toml: .*{message}"):
        Calibration.load(path)


def test_other_devices_are_refused_and_age_is_warned_of():
    calibration = Calibration.load(STORED)
    same, made = calibration.devices, calibration.date
    assert calibration.check_rig(same, made + timedelta(days=29)) == []
    assert "is 31 days old" in calibration.check_rig(same, made + timedelta(days=31))[0]
    assert "later than the run" in calibration.check_rig(same, made - timedelta(days=31))[0]
    with pytest.raises(InputError, match="other devices"):
        calibration.check_rig({"board": "another board"})
    assert "names no devices" in Calibration.from_toml(BY_HAND).check_rig(same)[0]


def test_other_wiring_is_refused_and_gaps_are_warned_of():
    calibration, campaign = Calibration.load(STORED), example("path3-board-imperfect")
    with pytest.raises(InputError, match=r"sensor 3.*channel 2"):
        calibration.check_campaign(campaign.with_settings({"devices.board.measures.3": 2}))
    with pytest.raises(InputError, match="another network"):
        calibration.check_campaign(example("diamond"))
    [width] = calibration.check_campaign(campaign.with_settings({"experiment.pulse": 0.05}))
    assert "pulses of 0.02 s" in width
    wider = campaign.with_settings({"network.measured": ["2", "3"]})
    assert "nothing on sensor 2" in calibration.check_campaign(wider)[0]


@pytest.mark.parametrize("text", ["-2 +- 0.01", "-2+/-1e-2", "−2 ± 0.5 %"])
def test_values_are_typed_as_on_a_data_sheet(text):
    assert parse_typed(text) == {"value": -2, "stderr": 0.01}
