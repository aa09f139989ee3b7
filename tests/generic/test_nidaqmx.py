"""The NI driver, through the vendor's own package and its gRPC route, on the emulated card."""

import numpy as np
import pytest

from labnet import Campaign, InputError, RigError, ShotPlan
from labnet.model.shot import HeldInput
from labnet.rig.protocols import Drive, Sampling
from labnet.rig.rig import open_rig, try_rig
from labnet_drivers.contract import replay

pytest.importorskip("nidaqmx")
pytest.importorskip("grpc")

PLAN = ShotPlan({"1": 0.7, "2": -0.4})


@pytest.fixture
def campaign(examples):
    settings = ["simulation.noise=0", "experiment.samples=11"]
    return Campaign.load(examples / "path3-nidaqmx.toml", overrides=settings)


def worst_error(campaign, shot):
    truth = replay(campaign, shot)
    return max(np.abs(trace.values - truth[node]).max() for node, trace in shot.traces.items())


def test_each_channel_has_its_own_true_times(campaign):
    """Node 2 moves by 140 V/s here, so the 8 µs between two conversions are 1 mV."""
    fast = campaign.with_settings(
        {
            "network.measured": ["2", "3"],
            "devices.card.measures": {"3": 0, "2": 5},
            "simulation.edges": {"1 -> 2": "-200*x", "2 -> 3": "x"},
            "experiment.interval": 3.3e-4,  # no whole number of the card's ticks
            "experiment.pulse": 0.005,
        }
    )
    with open_rig(fast, emulate=True) as rig:
        shot = rig.shoot(0, PLAN)
    assert shot.traces["2"].times - shot.traces["3"].times == pytest.approx(8.25e-6)
    assert worst_error(fast, shot) < 2e-4


def test_a_long_shot_comes_in_parts_and_flags_what_is_clipped(campaign):
    long = campaign.with_settings({"experiment.samples": 80, "devices.card.range": 0.2})
    parts = []
    with open_rig(long, emulate=True) as rig:
        shot = rig.shoot(0, PLAN, on_samples=parts.append)
    trace, truth = shot.traces["3"], replay(long, shot)["3"]
    assert len(parts) > 2 and np.diff(trace.times) == pytest.approx(0.01)
    assert (np.abs(truth[trace.usable]) < 0.2).all() and (np.abs(truth[~trace.usable]) > 0.19).all()
    assert 0 < trace.usable.sum() < 80
    assert np.abs(trace.values - truth)[trace.usable].max() < 1e-5


@pytest.mark.parametrize("card_leads", [True, False])
def test_it_shares_a_trigger_with_other_instruments(campaign, card_leads):
    card = campaign.devices["card"].model_dump(exclude_unset=True)
    if card_leads:
        other = {"driver": "keysight-34465a", "measures": dict.fromkeys(card.pop("measures"), 1)}
    else:
        other = {"driver": "keysight-33500b", "actuates": {"2": card["actuates"].pop("2")}}
    card |= {"trigger_out": "PFI1"} if card_leads else {"trigger_in": "PFI0"}
    # A late wire would show in any start by software.
    mixed = campaign.with_settings(
        {"devices": {"card": card, "b": other}, "simulation.jitter": 0.01}
    )
    with open_rig(mixed, emulate=True) as rig:
        assert worst_error(mixed, rig.shoot(0, PLAN)) < 2e-4


def test_a_waveform_keeps_a_short_pulse_beside_a_long_level_and_can_be_cut(campaign):
    one_edge = campaign.with_settings({"simulation.edges": {"1 -> 2": "0*x", "2 -> 3": "0*x"}})
    waveform = HeldInput(np.array([0.0, 0.001, 16.0]), np.array([5.0, -0.01, 0.0]))
    with open_rig(one_edge, emulate=True) as rig:
        card = rig.drivers["card"]
        card.arm_sampling(Sampling({}, 0.0, 1.0, 4), wired=False)
        card.arm_waveforms({1: waveform}, wired=False)
        card.fire()
        rig.clock.sleep(2.0)
        card.cut_short()
        assert sum(len(part[0].times) for part in card.samples()) == 4
        played = card.played()[1]
        assert played.times == pytest.approx([0.0, 0.001, 2.0], abs=6e-4)
        assert played.times[1] == pytest.approx(0.001)
        assert rig.simulator.areas()["card", 1] == pytest.approx(
            played.levels[:2] @ np.diff(played.times), abs=1e-5
        )


def test_connecting_zeroes_what_a_killed_run_left_on_the_server(campaign):
    with open_rig(campaign, emulate=True) as rig:
        card = rig.drivers["card"]
        card.arm_drive(Drive({0: 2.0}, 100.0), wired=False)
        card.fire()
        card._card.tasks.clear()  # as a kill would lose them
        assert rig.simulator.levels()["card", 0] > 1
        card.connect()
        assert not any(rig.simulator.levels().values())


@pytest.mark.parametrize(
    ("key", "value", "error", "told"),
    [
        ("devices.card.measures.3", 32, InputError, "measures: Dev1 has no such channel as 32"),
        ("devices.card.reset", "port9/line0", RigError, r'"card".*port9/line0.*-200170'),
        ("experiment.interval", 1e-7, InputError, "at most every 5e-07 s"),
    ],
)
def test_what_the_card_cannot_do_is_refused(campaign, key, value, error, told):
    with pytest.raises(error, match=told):
        try_rig(campaign.with_settings({key: value}), emulate=True)


def test_a_computer_without_nis_driver_is_told_so(campaign, monkeypatch):
    import nidaqmx

    def absent(*_, **__):
        raise nidaqmx.errors.DaqNotFoundError("Could not find an installation of NI-DAQmx.")

    monkeypatch.setattr("nidaqmx.utils._select_interpreter", absent)
    with pytest.raises(RigError, match="installdriver"):
        try_rig(campaign)
