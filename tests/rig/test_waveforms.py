"""Pulses followed by held levels, on each kind of rig, against the closed form of a linear path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import labnet
from labnet.errors import InputError
from labnet.model.shot import ShotPlan
from labnet.rig.rig import open_rig

LINEAR = {"simulation.edges": {"1 -> 2": "2*x", "2 -> 3": "-x"}, "simulation.noise": 0.0}
RIGS = ["path3", "path3-board", "path3-visa"]


def ramps(shot, node, times, order):
    """The node's input, integrated so many times."""
    steps = []
    if pulse := shot.pulses.get(node):
        rate = pulse.area / pulse.width
        steps += [(pulse.start, rate), (pulse.start + pulse.width, -rate)]
    if held := shot.inputs.get(node):
        steps += zip(held.times, np.diff(held.levels, prepend=0), strict=True)
    powers = sum(rise * np.maximum(times - time, 0) ** order for time, rise in steps)
    return powers / np.prod(range(1, order + 1))


def path(example, name, **settings):
    return example(name, experiment__interval=0.1, experiment__samples=21, **LINEAR, **settings)


@pytest.mark.parametrize("name", RIGS)
def test_the_shot_holds_what_the_network_got(example, name):
    waveforms = {"1": [(0.5, 0.2), (0.8, 0)], "2": [(0, -1.0), (1.2, -0.7)]}
    with open_rig(path(example, name), emulate=name != "path3") as rig:
        for plan in (
            ShotPlan({"1": 0.5, "2": -0.3}, waveforms=waveforms),
            ShotPlan({"2": 0.4}),
        ) * 2:
            shot = rig.shoot(0, plan)
            trace = shot.traces["3"]
            expected = (
                -2 * ramps(shot, "1", trace.times, 3) - ramps(shot, "2", trace.times, 2)
                if plan.waveforms
                else -0.4 * (trace.times + rig.width / 2)
            )
            assert_allclose(trace.values, expected, atol=1e-8 if name == "path3" else 3e-3)
            assert shot.pulses["2"].area == pytest.approx(plan.impulses["2"], abs=2e-3)
            if plan.waveforms:
                assert_allclose(shot.inputs["2"].times, [0, 1.2, 2.05], atol=2e-3)
                assert_allclose(shot.inputs["2"].levels, [-1.0, -0.7, 0], atol=0.03)


@pytest.mark.parametrize("name", RIGS)
@pytest.mark.parametrize(
    ("bands", "why"), [({}, "near its limit"), ({"3": [(-0.1, 0.1)] * 2}, "predicted band")]
)
def test_a_shot_that_strays_is_ended_with_its_samples_kept(example, name, bands, why):
    campaign, log = path(example, name, experiment__limit={"3": 1.0}), []
    with open_rig(campaign, emulate=name != "path3", log=log.append) as rig:
        shot = rig.shoot(0, ShotPlan(waveforms={"2": [(0, 1.0)]}, bands=bands))
        assert name == "path3" or not any(rig.simulator.levels().values())
        assert len(rig.shoot(1, ShotPlan({"2": 0.1})).traces["3"].times) == 21
    trace, held = shot.traces["3"], shot.inputs["2"]
    crossing = 0.2**0.5 if bands else 2**0.5
    assert crossing - 0.1 < trace.times[-1] <= held.times[-1] + 1e-9 < crossing + 0.45
    assert_allclose(trace.values, -ramps(shot, "2", trace.times, 2), atol=3e-3)
    assert held.levels[-1] == 0 and [why in line for line in log] == [True]


def test_the_generator_reports_levels_of_every_size_as_it_plays_them(example):
    """Its swing holds four digits, and a long shot magnifies an error in the fifth."""
    with open_rig(path(example, "path3-visa"), emulate=True) as rig:
        for index, level in enumerate(np.geomspace(0.06, 0.6, 12)):
            before = sum(rig.simulator.areas().values())
            held = rig.shoot(index, ShotPlan(waveforms={"2": [(0, level)]})).inputs["2"]
            volt_seconds = sum(rig.simulator.areas().values()) - before
            stored = held.levels[:-1] @ np.diff(held.times)
            assert 20 * volt_seconds == pytest.approx(stored, rel=1e-7)


def test_the_plant_may_blow_up_after_the_cut(build):
    campaign = build({"a -> a": "x^2"}, experiment__limit=2.0, experiment__interval=0.2)
    with open_rig(campaign) as rig:
        trace = rig.shoot(0, ShotPlan(waveforms={"a": [(0, 1.0)]})).traces["a"]
    assert_allclose(trace.values, np.tan(0.2 * np.arange(6)), atol=1e-9)


def test_a_pump_plays_levels_and_pauses_of_one_sign(example):
    edge = {"simulation.edges": {"upper -> lower": "0.1*x"}, "simulation.noise": 0.0}
    campaign = example("pump", experiment__interval=1.0, experiment__samples=16, **edge)
    waveform = {"upper": [(0, 0.1), (2, 0), (13.5, 0.2)]}
    with open_rig(campaign, emulate=True) as rig:
        with pytest.raises(InputError, match=r"allow \[0, 0\.58"):
            rig.shoot(0, ShotPlan(waveforms={"upper": [(0, -0.1)]}))
        for plan in (ShotPlan({"upper": 0.5}, waveforms=waveform), ShotPlan({"upper": 0.5})):
            shot = rig.shoot(0, plan)
            trace = shot.traces["lower"]
            assert_allclose(trace.values, 0.1 * ramps(shot, "upper", trace.times, 2), atol=3e-3)
            assert len(shot.inputs) == len(plan.waveforms)


@pytest.mark.parametrize("name", ["path3-board", "path3-visa"])
def test_a_held_level_ends_without_the_computer(example, name):
    def die(_traces):
        assert any(rig.simulator.levels().values())
        rig.simulator.sleep(3.0)  # the instruments' time passes, and no driver is called
        levels.update(rig.simulator.levels())
        raise KeyboardInterrupt

    levels = {}
    with open_rig(path(example, name), emulate=True) as rig, pytest.raises(KeyboardInterrupt):
        rig.shoot(0, ShotPlan(waveforms={"2": [(0, 0.5)]}), on_samples=die)
    assert levels and not any(levels.values())


def test_a_board_with_the_first_firmware_gives_pulses_and_refuses_waveforms(example):
    with open_rig(path(example, "path3-board"), emulate=True) as rig:
        firmware = rig.simulator.emulators["board"].program
        firmware["COMMANDS"] = b"HELLO SAFE RESET READ DRIVE SAMPLE FIRE DATA".split()
        with pytest.raises(InputError, match="this version's firmware"):
            rig.require_playable(ShotPlan(waveforms={"2": [(0, 0.5)]}))
        assert rig.shoot(0, ShotPlan({"2": 0.5})).pulses["2"].area == pytest.approx(0.5, 0.01)
        assert rig.shoot(0, ShotPlan(steps={"2": 0.5})).inputs["2"].levels[0] > 0.45


def test_a_driver_that_plays_no_waveforms_is_told_before_the_first_shot(
    example, monkeypatch, tmp_path
):
    monkeypatch.setattr("labnet.rig.driven.playing.WaveformPlayer", type("Nobody", (), {}))
    plans = [ShotPlan({"1": 0.5}), ShotPlan(waveforms={"2": [(0, 0.5)]})]
    with pytest.raises(InputError, match="only single pulses and steps"):
        labnet.acquire(
            path(example, "path3-visa"), tmp_path / "a.labnet", design=plans, emulate=True
        )
    assert not list(tmp_path.glob("*.labnet"))


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (ShotPlan(waveforms={"2": [(1, 0.5), (0.5, 0)]}), "times rise"),
        (ShotPlan(waveforms={"2": [(0, float("nan"))]}), "times rise"),
        (ShotPlan(waveforms={"2": []}), "times rise"),
        (ShotPlan(waveforms={"2": [0.5]}), "not a plan"),
        (ShotPlan(waveforms={"9": [(0, 1)]}), "no actuator"),
        (ShotPlan(waveforms={"2": [(0, 2.5)]}), "experiment.drive"),
        (ShotPlan({"1": 0.5}, interval=0.2), "at most experiment.interval"),
        (ShotPlan({"1": 0.5}, bands={"1": [(0, 1)]}), "measured node"),
        (ShotPlan({"1": 0.5}, bands={"3": [(1, 0)]}), "upside down"),
    ],
)
def test_a_bad_plan_is_refused(example, tmp_path, plan, message):
    with pytest.raises(InputError, match=message):
        labnet.acquire(
            path(example, "path3", experiment__drive=2.0), tmp_path / "a.labnet", design=[plan]
        )


def test_a_scripts_waveforms_reach_the_run_the_fit_and_the_table(example, tmp_path):
    campaign = path(example, "path3", network__dictionary=["x"], experiment__limit=9.0)
    plans = [
        ShotPlan({"1": x} if x > 0 else {}, waveforms={"2": [(0, -x), (0.33, 0.5)]}, interval=0.05)
        for x in np.linspace(-1, 1, 12).tolist()
    ]
    run = labnet.acquire(campaign, tmp_path / "a.labnet", design=plans)
    assert run.plans() == plans
    edges = labnet.identify(run).edges
    assert_allclose([edges["1 -> 2"](1), edges["2 -> 3"](1)], [2, -1], rtol=1e-6)
    labnet.export(run, tmp_path / "shots.csv")
    copy = labnet.import_table(campaign, tmp_path / "shots.csv", tmp_path / "b.labnet")
    for before, after in zip(run.shots(), copy.shots(), strict=True):
        assert after.pulses == before.pulses
        assert_allclose(
            ramps(after, "2", np.arange(9) / 4, 1), ramps(before, "2", np.arange(9) / 4, 1)
        )


def test_the_table_of_an_input_that_begins_before_the_first_sample_reads_back(example, tmp_path):
    campaign = example("pump", experiment__interval=1.0, experiment__samples=8)
    plans = [ShotPlan({"upper": 1.0}, waveforms={"upper": [(0, x)]}) for x in (0.1, 0.2, 0.3)]
    run = labnet.acquire(campaign, tmp_path / "a.labnet", design=plans, emulate=True)
    labnet.export(run, tmp_path / "shots.csv")
    copy = labnet.import_table(campaign, tmp_path / "shots.csv", tmp_path / "b.labnet")
    assert not copy.warnings
    for before, after in zip(run.shots(), copy.shots(), strict=True):
        assert 0 < before.inputs["upper"].times[0] <= before.traces["lower"].times[0]
        assert_allclose(after.inputs["upper"].times, before.inputs["upper"].times)
        assert_allclose(after.traces["lower"].values, before.traces["lower"].values)
