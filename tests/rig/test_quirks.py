"""The examples reach their results on emulators that misbehave as real instruments do."""

import numpy as np
import pytest

import labnet
from labnet.model.shot import ShotPlan
from labnet.rig.rig import open_rig
from labnet_drivers.transports.visa import VisaLink

PATH = [-2, 1.25, 0, 0, -1, 0.7, -0.6, 0]


@pytest.mark.parametrize("name", ["path3-visa", "path3-scope"])  # the others: test_serial_examples
def test_an_example_lands_within_its_error_bars_without_a_retry(examples, tmp_path, name):
    run = labnet.acquire(examples / f"{name}.toml", tmp_path / "run", emulate=True)
    result = labnet.identify(run)
    values, errors = np.array(result.estimates).T
    assert np.all(np.abs(values - PATH) < 4.5 * errors) and errors.max() < 0.05
    assert not any("does not describe" in warning for warning in result.warnings)
    assert not any("no record" in line.message or "reports" in line.message for line in run.log())


@pytest.mark.parametrize("quirks", [True, False])
def test_the_scope_shows_each_quirk_unless_they_are_off(example, monkeypatch, quirks):
    heard, exchange = [], VisaLink.exchange

    def listening(link, commands=(), queries=()):
        answers = exchange(link, commands, queries)
        heard.extend(zip(queries, answers, strict=True))
        return answers

    monkeypatch.setattr(VisaLink, "exchange", listening)
    with open_rig(example("path3-scope", simulation__quirks=quirks), emulate=True) as rig:
        rig.shoot(0, ShotPlan({"1": 0.5}))
    points = {"".join(answer.split(",")[2:3]) for query, answer in heard if query == ":WAV:PRE?"}
    assert ("1200" in points) == bool(points & {"", "0"}) == quirks
    assert ((":WAV:MODE?", "NORM") in heard) == quirks  # as it was before RAW was sent


def test_the_boards_dac_is_found_at_its_other_address(example):
    with open_rig(example("path3-board"), emulate=True) as rig:
        rig.shoot(0, ShotPlan({"1": 0.5}))
        assert rig.simulator.emulators["board"].dac.address == 0x64
        assert rig.simulator.states()["1"] == pytest.approx(0.5, abs=0.01)
