"""How cycles, flows, whole edges, parameters and "?" are written in a campaign."""

import math

import numpy as np
import pytest

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.exports.diagram import diagram
from labnet.model.formulas.expression import parse
from labnet.structure.layout import layered_positions

TANKS = """
[network]
edges = ["b --> a"]
flows = ["a->b", "b → the drain"]
excited = ["a"]
measured = ["b"]

[network.dictionaries]
"b -> the drain" = ["sqrt(x - x['the drain'])", "Spline"]

[network.functions]
"a --> b" = "k*g*signed_sqrt(x - x[ b ])/(K + 1)"

[network.parameters]
k = "?"
K = { start = 1.0, min = 0, max = 10 }
g = { value = 9.81 }

[calibration]
nodes.a.gain = "?"
sensors.b.offset = "?"
"""


def test_every_new_key_reaches_the_model_and_survives_saving():
    campaign = Campaign.from_toml(TANKS)
    network = campaign.model
    back, pipe, outlet = network.edges
    assert [edge.name for edge in network.edges] == ["b -> a", "a -> b", "b -> the drain"]
    assert back.spline and not (back.formulas or back.is_flow)  # the default dictionary
    assert pipe.is_flow and pipe.is_whole and pipe.inputs == ("a", "b")
    assert outlet.spline and outlet.inputs == ("b", "the drain")
    assert network.bounds == {"k": (-math.inf, math.inf), "K": (0, 10), "g": (9.81, 9.81)}
    assert campaign.excited == ("a",)
    assert set(campaign.calibration.unknown()) == {("gain", "a"), ("offset", "b")}
    edited = campaign.with_settings({"network.parameters.K.max": 5})
    assert Campaign.from_toml(edited.to_toml()) == edited != campaign


def test_the_driven_nodes_are_those_listed_or_wired_or_all():
    campaign = Campaign(network={"flows": ["1 -> 2", "2 -> 3"]})
    wired = campaign.with_settings({"devices.a": {"driver": "board", "actuates": {1: 1, 2: 2}}})
    listed = wired.with_settings({"network.excited": [2]})
    assert [c.excited for c in (campaign, wired, listed)] == [("1", "2", "3"), ("1", "2"), ("2",)]


@pytest.mark.parametrize(
    ("setting", "key", "remedy"),
    [
        ("network.flows=[a->a]", "network.flows", "network.edges"),
        ("network.flows=[a<->b]", "network.flows", "two edges"),
        ("network.flows=[a->b, b->a]", "network.flows", "once"),
        ("network.flows=a->b", "network.flows", "list"),
        ("network.excited=[c]", "network.excited", 'no node "c"'),
        ("network.excited=[a, a]", "network.excited", "once"),
        ("network.functions.'a->c'=x", 'network.functions."a -> c"', "no edge"),
        ("network.functions.'b->a'=k*x + 1", 'network.functions."b -> a"', "must be 0"),
        ("network.functions.'b->a'=q*x", 'network.functions."b -> a"', "network.parameters"),
        ("network.functions.'b->a'=x*x[c]", 'network.functions."b -> a"', 'no node "c"'),
        ("network.functions.'b->a'=x*x[]", 'network.functions."b -> a"', ""),
        ("network.functions.'b -> a'=[x]", 'network.functions."b -> a"', "text"),
        ("network.dictionaries.'a->b'=[x]", 'network.functions."a -> b"', "Remove one"),
        ("network.parameters.K.min=20", "network.parameters.K", "below max"),
        ("network.parameters.K.start=11", "network.parameters.K", "outside"),
        ("network.parameters.g.min=0", "network.parameters.g", "fixed"),
        ("network.parameters.K.maxx=3", "network.parameters.K.maxx", '"max"'),
        ("network.parameters.K.max=nan", "network.parameters.K.max", "finite"),
        ("network.parameters.k=fast", "network.parameters.k", "number"),
        ("network.parameters.unused=1", "network.parameters.unused", "no term uses it"),
        ("calibration.sensors.b.noise=?", "calibration", "Leave it out"),
        ("calibration.nodes.c.gain=?", "calibration.nodes.c", 'no node "c"'),
    ],
)
def test_a_fault_is_named_with_its_key(setting, key, remedy):
    with pytest.raises(InputError) as refusal:
        Campaign.from_toml(TANKS, overrides=[setting])
    assert (refusal.value.key, remedy in str(refusal.value)) == (key, True), refusal.value


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2x", lambda x: 2 * x),
        ("|x|", np.abs),
        ("3x(1 - x)", lambda x: 3 * x * (1 - x)),
        ("2|x|x + 1e-1 sin(x)", lambda x: 2 * np.abs(x) * x + 0.1 * np.sin(x)),
        ("x(1 - x)", lambda x: x * (1 - x)),
        ("x*|x|", lambda x: x * np.abs(x)),
        ("sign(x)*x^2", lambda x: np.sign(x) * x**2),
        ("log10(1 + x^2)", lambda x: np.log10(1 + x**2)),
        ("signed_sqrt(x)", lambda x: np.sign(x) * np.abs(x) ** 0.5),
    ],
)
def test_a_habit_is_read_as_meant_or_its_spelling_is_offered(text, meant):
    try:
        term = parse(text)
    except InputError as refusal:
        term = parse(str(refusal).split('"')[-2])
    x = np.array([-2.0, -0.3, 0.0, 0.7])
    assert term(x) == pytest.approx(meant(x))


@pytest.mark.parametrize("term", ["sign(x)", "x + 0.3*sign(x)"])
def test_a_jump_is_a_term_only_where_its_node_stands_still(term):
    assert Campaign(network={"edges": ["1 -> 2"], "dictionary": [term]}).model.size == 1
    with pytest.raises(InputError, match=r"jumps.*tanh"):
        Campaign(network={"edges": ["1 -> 2", "2 -> 3"], "dictionary": [term]})
    assert Campaign(network={"edges": ["1 -> 1"], "dictionary": ["sign(x)*x^2"]}).model.size == 1


def test_a_ring_is_drawn_in_its_own_order_and_flows_are_dashed():
    ring = ["c -> a", "a -> d", "d -> b"]
    network = Campaign(network={"edges": ring, "flows": ["b -> c"]}).model
    assert [layered_positions(network)[node][0] for node in "cadb"] == [0, 1, 2, 3]
    assert diagram(network).count("stroke-dasharray") == 1
