"""The simulated backend through the rig, against closed forms."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal

from labnet.campaign import Calibration, Campaign
from labnet.errors import InputError, Interrupted, RigError
from labnet.model.shot import Pulse, ShotPlan
from labnet.rig.rig import PROBE, open_rig
from labnet_drivers.simulation.motion import Motion
from labnet_drivers.simulation.plant import Plant

T = 0.1 * np.arange(11)
LINE = {"a -> b": "2*x"}


def fire(campaign, plan, **options):
    with open_rig(campaign, **options) as rig:
        return rig.shoot(0, plan if isinstance(plan, ShotPlan) else ShotPlan(plan))


@given(st.floats(-1, 1), st.floats(-1, 1))
def test_the_papers_path_is_exact(examples, first, second):
    campaign = Campaign.load(examples / "path3.toml").with_settings({"simulation.noise": 0.0})
    trace = fire(campaign, {"1": first, "2": second}).traces["3"]
    middle = Polynomial([second, -2 * first + 1.25 * first**2])
    sink = (-middle + 0.7 * middle**2 - 0.6 * middle**3).integ()
    assert_array_equal(trace.times, 0.4 * np.arange(10))
    assert_allclose(trace.values, sink(trace.times), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        ({"a -> a": "-3*x", "a -> b": "3*x"}, 0.25 * (1 - np.exp(-3 * T))),
        ({"a -> a": "-5000*x", "a -> b": "5000*x"}, 0.25 * (1 - np.exp(-5000 * T))),
        ({"a -> a": "-2*sqrt(x)", "a -> b": "2*sqrt(x)"}, 0.25 - np.maximum(0.5 - T, 0) ** 2),
        ({"a -> c": "4*x", "c -> b": "max(x - 0.45, 0)"}, np.maximum(T - 0.45, 0) ** 2 / 2),
        ({"a -> c": "4*x", "c -> b": "sin(10*x)"}, (1 - np.cos(10 * T)) / 10),
    ],
    ids=["leak", "stiff", "tank runs dry", "kink", "oscillation"],
)
def test_wider_models(build, edges, expected):
    assert_allclose(fire(build(edges), {"a": 0.25}).traces["b"].values, expected, atol=1e-11)


def test_the_network_moves_during_a_pulse(build):
    shot = fire(build(LINE, experiment__pulse=0.25), {"a": 0.5})
    assert shot.pulses == {"a": Pulse(0.5, -0.25, 0.25)}
    assert shot.traces["b"].times[0] == 0
    assert_allclose(shot.traces["b"].values, T + 0.125, atol=1e-12)


def test_a_step_is_held_through_the_shot(build):
    campaign = build(LINE, experiment__excitation="step", simulation__nodes__a__gain=1.5)
    shot = fire(campaign, ShotPlan(steps={"a": 0.4}, stage=2))
    assert (shot.pulses, shot.stage, shot.inputs["a"].times.tolist()) == ({}, 2, [0.0])
    assert_allclose(shot.inputs["a"].levels, [0.4])
    assert_allclose(shot.traces["b"].values, 0.6 * T**2, atol=1e-12)


def test_every_imperfection_at_once(build):
    campaign = build(
        LINE,
        simulation__nodes={"a": {"gain": 1.1, "leak": 0.5}, "b": {"bias": 0.02}},
        simulation__sensors={"b": {"gain": 0.9, "offset": 0.01, "latency": 0.03}},
    )
    shot, late = fire(campaign, {"a": 0.5}), T + 0.03
    state = 2 * 0.55 * (1 - np.exp(-0.5 * late)) / 0.5 + 0.02 * late
    assert shot.pulses["a"].area == 0.5
    assert_allclose(shot.traces["b"].values, 0.9 * state + 0.01, atol=1e-12)


def test_a_node_leaves_its_rail_as_soon_as_its_rate_turns(build):
    edges = {"a -> c": "-4*x", "c -> b": "x"}
    shot = fire(build(edges, simulation__nodes__b__rails=0.1), {"a": 0.5, "c": 1.0})
    expected = np.where(T < 0.5, np.minimum(T - T**2, 0.1), np.maximum(0.1 - (T - 0.5) ** 2, -0.1))
    assert_allclose(shot.traces["b"].values, expected, atol=1e-10)


@settings(max_examples=15)
@given(st.floats(0.31, 1), st.sampled_from([-1, 1]), st.sampled_from([0.0, 1e-3, 0.02]))
def test_a_pulse_into_a_rail_leaks_away_from_it(examples, area, sign, width):
    campaign = Campaign.load(examples / "path3-imperfect.toml").with_settings(
        {
            "experiment.pulse": width,
            "experiment.samples": 5,
            "simulation.nodes.1": {"rails": 0.3, "leak": 0.5},
            "simulation.noise": 0.0,
        }
    )
    with open_rig(campaign, probe=True) as rig:
        rig.move_probe("1")
        trace = rig.shoot(0, ShotPlan({"1": sign * area})).traces[PROBE]
    assert_allclose(trace.values, sign * 0.3 * np.exp(-0.5 * trace.times), atol=1e-10)


def test_a_blow_up_just_after_the_last_sample_does_not_matter(build):
    trace = fire(build({"a -> a": "0.99999*x^2"}), {"a": 1.0}).traces["a"]
    assert_allclose(trace.values, 1 / (1 - 0.99999 * T), rtol=1e-5)


def test_a_converter_rounds_and_flags_what_it_clips(build):
    campaign = build(LINE, simulation__sensors__b={"bits": 4, "range": 0.64})
    trace = fire(campaign, {"a": 0.47}).traces["b"]
    assert_allclose(trace.values, np.minimum(np.round(0.94 * T / 0.08) * 0.08, 0.64))
    assert trace.flags["clipped"].tolist() == [7, 8, 9, 10]


@pytest.mark.parametrize("edge", ["x^3", "sin(40*x)", "max(x - 0.45, 0)"])
def test_single_readings_agree_with_readings_in_bulk(build, edge):
    plant, times = Plant(build({"a -> b": edge})), np.linspace(0, 1, 201)
    single, bulk = Motion(plant), Motion(plant)
    states = []
    for level, part in ((1.0, times[:150]), (-2.0, times[150:])):
        for motion in (single, bulk):
            motion.drive(part[0], np.array([level, 0.0]))
        states += [single.states(np.array([time]))[0] for time in part]
    assert_allclose(states, bulk.states(times), atol=1e-10)


def test_an_aperture_averages(build):
    plant = Plant(build({"a -> a": "-x"}))
    motion = Motion(plant, np.ones(1))
    values, _ = motion.read("a", plant.sensor("a"), T + 1, np.random.default_rng(0), 0.5)
    assert_allclose(values, np.exp(-T - 1) * np.sinh(0.25) / 0.25, atol=1e-12)


@pytest.mark.parametrize(
    ("loop", "words"), [("9*x^2", 'blows up at node "a"'), ("-9*x + 5*log(1 - x)^3", "not defined")]
)
def test_a_plant_that_fails_says_where(build, loop, words):
    with pytest.raises(RigError, match=words):
        fire(build({"a -> a": loop, "a -> b": "x"}), {"a": 1.0})


def test_noise_depends_only_on_seed_kind_and_index(build):
    campaign = build(LINE, simulation__noise=0.1, experiment__samples=2000)

    def noise(campaign, indices, kind="design"):
        with open_rig(campaign) as rig:
            return [rig.shoot(i, ShotPlan(), kind=kind) for i in indices][-1].traces["b"].values

    third = noise(campaign, [2])
    assert_array_equal(third, noise(campaign, [0, 1, 2]))
    assert third.std() == pytest.approx(0.1, rel=0.05)
    reseeded = campaign.with_settings({"seed": 1})
    for other in (noise(campaign, [3]), noise(campaign, [2], "reference"), noise(reseeded, [2])):
        assert abs(np.corrcoef(third, other)[0, 1]) < 0.1


def test_real_time_gives_the_same_shot_in_parts(build):
    fast = build(
        LINE,
        experiment__interval=0.02,
        simulation__noise=1e-3,
        simulation__sensors__b__range=0.09,
    )
    seen = []
    with open_rig(fast.with_settings({"simulation.realtime": True})) as rig:
        slow = rig.shoot(0, ShotPlan({"a": 0.5}), on_samples=seen.append).traces["b"]
    assert [len(traces["b"].times) for traces in seen] == [3, 6, 9, 11]
    assert_array_equal(slow.values, fire(fast, {"a": 0.5}).traces["b"].values)
    assert slow.flags["clipped"].tolist() == [5, 6, 7, 8, 9, 10]


def test_a_stop_ends_a_slow_shot(build):
    cancel = threading.Event()
    campaign = build(LINE, experiment__interval=3600.0, simulation__realtime=True)
    with open_rig(campaign, cancel=cancel) as rig, pytest.raises(Interrupted):
        rig.shoot(0, ShotPlan({"a": 0.5}), on_samples=lambda _: cancel.set())


def test_samples_past_the_limit_are_flagged_but_not_noise_about_a_bound_of_zero(build):
    campaign = build(LINE, experiment__limit={"b": [0.0, 0.75]}, simulation__noise=1e-3)
    assert fire(campaign, {"a": 0.5}).traces["b"].flags["limit"].tolist() == [8, 9, 10]
    assert fire(campaign, {}).traces["b"].usable.all()


def test_commands_undo_the_calibrated_gain(build):
    campaign = build(LINE, simulation__nodes__a__gain=-1.25)
    shot = fire(campaign, {"a": 0.5}, calibration=Calibration(nodes={"a": {"gain": -1.25}}))
    assert shot.pulses["a"].area == pytest.approx(-0.4)
    assert_allclose(shot.traces["b"].values, T, atol=1e-12)


def test_the_probe_moves(build):
    campaign = build(LINE, simulation__probe={"gain": 1.01, "offset": 0.1})
    with open_rig(campaign, probe=True) as rig:
        for node, state in (("a", 0.5), ("b", T), (None, 0.0)):
            rig.move_probe(node)
            shot = rig.shoot(0, ShotPlan({"a": 0.5}))
            assert_allclose(shot.traces[PROBE].values, 1.01 * state + 0.1)
        with pytest.raises(InputError, match="no node"):
            rig.move_probe("c")


@pytest.mark.parametrize("noise", [-1e-3, 1e300])
def test_noise_must_have_a_finite_variance(build, noise):
    with pytest.raises(InputError, match=r"simulation\.noise"):
        build(LINE, simulation__noise=noise)
