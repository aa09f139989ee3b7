import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet.campaign import Campaign
from labnet.design.check.assessment import assess
from labnet.errors import InputError
from labnet.simulate.forward import propagate
from labnet.structure.identifiability import RankTest
from labnet.structure.stages import stages

DIAMOND = ["1 -> 2", "1 -> 3", "2 -> 4", "3 -> 4"]
SHOTS = {"shots": 20, "interval": 0.1, "samples": 20}


def make(edges, dictionary=("x", "x^2"), experiment=None, tables=None, **network):
    network |= {"edges": edges, "dictionary": list(dictionary)}
    return Campaign(network=network, experiment=experiment or {}, **(tables or {}))


def chain(nodes):
    return [f"{n} -> {n + 1}" for n in range(1, nodes)]


def summary(campaign):
    return [(s.edges, s.excited, s.order, s.sensors) for s in stages(campaign.model)]


def test_the_diamond_has_the_papers_stages():
    assert summary(make(DIAMOND)) == [
        (("3 -> 4",), ("3",), 1, ("4",)),
        (("2 -> 4",), ("2",), 1, ("4",)),
        (("1 -> 2", "1 -> 3"), ("1", "2", "3"), 2, ("4",)),
    ]


def test_a_shortcut_is_a_stage_of_its_own():
    assert summary(make(["1 -> 2", "2 -> 3", "1 -> 3"])) == [
        (("2 -> 3",), ("2",), 1, ("3",)),
        (("1 -> 3",), ("1",), 1, ("3",)),
        (("1 -> 2",), ("1", "2"), 2, ("3",)),
    ]


def test_an_extra_sensor_lowers_the_orders_and_ends_the_warning():
    deep, helped = assess(make(chain(7))), assess(make(chain(7), measured=["4", "7"]))
    assert deep.stages[-1].order == 6
    assert "past order 4" in deep.warnings[0]
    assert 'node "4"' in deep.warnings[0]
    assert (helped.stages[-1].order, helped.warnings) == (3, ())


def test_an_unmeasured_sink_is_named():
    with pytest.raises(InputError, match='"3"'):
        assess(make(["1 -> 2", "1 -> 3"], measured=["2"])).require()


def test_a_linear_diamond_names_its_edges_and_the_cure():
    found = assess(make(DIAMOND, ["x"]))
    assert not found.identifiable
    assert '"1 -> 2" and "1 -> 3" cannot be told apart' in found.problems[0]
    assert 'Measure node "2"' in found.problems[0]
    assert assess(make(DIAMOND, ["x"], measured=["2", "4"])).identifiable


def test_three_linear_paths_need_two_sensors():
    (confusion,) = RankTest(make([*DIAMOND, "1 -> 5", "5 -> 4"], ["x"]).model).confusions()
    assert len(confusion.sensors) == 2


@pytest.mark.parametrize(
    ("dictionaries", "identifiable"),
    [
        ({"1 -> 2": ["x", "x^2"], "1 -> 3": ["x^2", "x^3"]}, False),
        ({"1 -> 2": ["sin(x)^2"], "1 -> 3": ["cos(2*x) - 1"]}, False),
        ({"1 -> 2": ["x^2"], "1 -> 3": ["x^3"]}, True),
        ({"2 -> 4": ["x", "x^2"]}, True),
    ],
)
def test_the_dictionaries_at_hand_decide(dictionaries, identifiable):
    assert assess(make(DIAMOND, ["x"], dictionaries=dictionaries)).identifiable == identifiable


def test_a_longer_path_separates_what_the_lowest_derivative_cannot():
    found = assess(make([*DIAMOND, "2 -> 5", "5 -> 4"], ["x"]))
    assert found.identifiable
    assert 'cannot tell "1 -> 2" and "1 -> 3" apart' in found.warnings[0]


@given(st.integers(0, 10**6))
def test_the_rank_test_agrees_with_the_rank_of_whole_trajectories(seed):
    random = np.random.default_rng(seed)
    pairs = [f"{a} -> {b}" for a, b in itertools.combinations(range(6), 2) if b - a < 4]
    edges = {*DIAMOND, *random.choice([*pairs, "2 -> 2", "3 -> 3"], random.integers(4)).tolist()}
    choices = [["x"]] * 6 + [["x^2"], ["x", "x^2"]]
    dictionaries = {edge: choices[random.integers(8)] for edge in sorted(edges)}
    network = make(sorted(edges), dictionaries=dictionaries).model
    starts = random.uniform(-0.5, 0.5, (40, len(network.nodes)))
    slopes = propagate(
        network,
        random.uniform(-1, -0.4, network.size),
        np.linspace(0, 0.7, 8),
        impulses=starts,
        nodes=network.measured,
        sensitivities=True,
    ).sensitivities.reshape(-1, network.size)
    _, singular, axes = np.linalg.svd(slopes / np.linalg.norm(slopes, axis=0), full_matrices=False)
    loose = np.linalg.norm(axes[singular < 1e-7], axis=0) > 1e-4
    expected = {edge for edge, at in network.slices.items() if loose[at].any()}
    assert {edge for found in RankTest(network).confusions() for edge in found.edges} == expected


@pytest.mark.parametrize("dictionary", [["x"], ["x", "x^2", "x^3", "x^4"]])
@pytest.mark.parametrize(("amplitude", "interval"), [(1e-6, 1e-7), (1e6, 1e4), ([100, 101], 1)])
def test_neither_depth_nor_scale_is_refused(dictionary, amplitude, interval):
    experiment = SHOTS | {"amplitude": amplitude, "interval": interval}
    assert assess(make([*chain(30), "1 -> 30", "5 -> 7"], dictionary, experiment)).problems == ()


@pytest.mark.parametrize(
    ("dictionary", "named"),
    [
        (["x", "x^2", "2*x"], "x and 2*x on"),
        (["sin(3*x)", "x", "sin(x)", "sin(x)^3"], "sin(3*x), sin(x) and sin(x)^3 on"),
        (["x", "abs(x)", "max(x, 0)"], "x, abs(x) and max(x, 0) on"),
    ],
)
def test_dependent_terms_are_named(dictionary, named):
    with pytest.raises(InputError) as refusal:
        assess(make(chain(2), dictionary)).require()
    assert named in str(refusal.value)


def test_terms_are_judged_over_the_range_that_the_node_reaches():
    def problems(dictionary, **experiment):
        return assess(make(chain(2), dictionary, experiment and SHOTS | experiment)).problems

    assert not problems(["x", "abs(x)"], amplitude=1)
    assert "from 0 to 1" in problems(["x", "abs(x)"], amplitude=[0, 1])[0]
    assert "is zero" in problems(["x", "max(x - 50, 0)"], amplitude=1)[0]
    assert not problems(["x", "max(x - 50, 0)"], amplitude=80)
    assert not problems(["x", "max(x - 50, 0)"], amplitude=40, excitation="step")
    assert not problems(["x", "max(x - 50, 0)", "max(x - 51, 0)", "max(x - 52, 0)"])
    assert not problems(["x", "x^4", "tanh(x/1e6)", "tanh(x/2e6)"], amplitude=5e6)
    assert "not defined" in problems(["x", "log(1 + x)"], amplitude=2)[0]


def test_a_driven_node_may_pass_its_amplitude():
    def judged(**limit):
        return assess(
            make(chain(3), ["x"], SHOTS | limit, dictionaries={"2 -> 3": ["max(x-2, 0)"]})
        )

    assert judged().identifiable
    assert "Only shots that take the node further" in judged().warnings[0]
    assert "within the limit" in judged(limit=1.5).problems[0]


def test_parameters_are_tested_at_generic_values():
    def judged(dictionary, **parameters):
        return assess(make(chain(3), dictionary, parameters=parameters))

    assert judged(["tanh(a*x)", "tanh(b*x)"], a=1.0, b=1.0).identifiable
    assert judged(["x", "tanh(k*x)"], k=0.0).identifiable
    assert "a change in k" in judged(["k*x^2", "x"], k=2.0).problems[0]
    assert "a change in a and b" in judged(["tanh(a*b*x)"], a=1.0, b=2.0).problems[0]


def test_the_cascaded_tanks_pass_with_a_caveat(examples):
    found = assess(Campaign.load(examples / "cascaded-tanks.toml"))
    assert (found.problems, found.shots) == ((), None)
    assert "cannot establish" in found.warnings[0]


@pytest.mark.parametrize(("key", "most_refused"), [("shots", 2), ("samples", 2)])
def test_too_few_shots_or_samples(key, most_refused):
    assess(make(chain(3), experiment=SHOTS | {key: most_refused + 1})).require()
    with pytest.raises(InputError, match=f"Too few {key}") as refusal:
        assess(make(chain(3), experiment=SHOTS | {key: most_refused})).require()
    assert refusal.value.key == f"experiment.{key}"


def test_a_missing_actuator_is_named_but_a_leaky_sink_needs_none():
    def problems(actuates):
        devices = {"rig": {"driver": "board", "actuates": actuates, "measures": {"3": 1}}}
        return assess(make([*chain(3), "3 -> 3"], tables={"devices": devices})).problems

    assert not problems({"1": 1, "2": 2})
    (problem,) = problems({"1": 1})
    assert 'the scale of node "2"' in problem
    assert 'drive node "2"' in problem
