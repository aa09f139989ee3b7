import pickle
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet.campaign import Campaign
from labnet.campaign.coefficients import project
from labnet.campaign.document import CampaignDocument
from labnet.campaign.examples import packaged_examples
from labnet.campaign.keys import dotted, parse_setting, split_key
from labnet.errors import InputError, StorageError
from labnet.model.formulas.expression import parse
from labnet.structure.layout import layered_positions

VERSION_1 = Path(__file__).parents[1] / "data" / "campaign-v1.toml"
EDGE = {"edges": ["1 -> 2"], "dictionary": ["x"]}


def test_version_1():
    campaign = Campaign.load(VERSION_1)
    assert campaign.model.labels[0] == 'tanh(k*x) on "upper -> lower"'
    assert campaign.require_experiment().times.tolist() == [0.5 * n for n in range(9)]
    assert (campaign.amplitude("upper"), campaign.amplitude("lower")) == ((0, 1.5), (-1, 1))
    assert campaign.guess()["upper -> lower"](0.5) == pytest.approx(np.tanh(1))
    values, exact = project(campaign, campaign.truth())
    assert exact and values == pytest.approx([0.8, -0.5, 0, 3], abs=1e-7)


def test_every_example_loads():
    examples = packaged_examples()
    assert "path3" in examples and all(Campaign.load(path).name for path in examples.values())


@pytest.mark.parametrize(
    ("setting", "key", "remedy"),
    [
        ("network.edges=[1<->2]", "network.edges", "two edges"),
        ("network.edges=[1->2,2->3,1 -> 2]", "network.edges", "once"),
        ("network.edges=[1->2->3]", "network.edges", "one edge at a time"),
        ("network.edges=[]", "network.edges", "no edges"),
        ("network.measured=[2]", "network.measured", 'Add "3"'),
        ("network.measured=[3,4]", "network.measured", 'no node "4"'),
        ("network.dictionary=[]", "network.dictionary", "no terms"),
        ("network.dictionary=[cos(x)]", "network.dictionary", '"cos(x) - 1"'),
        ("network.dictionary=[x-2]", "network.dictionary", '"x-2 + 2"'),
        ("network.dictionary=[log(x)]", "network.dictionary", "log(1 + x)"),
        ("network.dictionary=[x^2,x**2]", "network.dictionary", "Remove one"),
        ("network.dictionary=[x-x]", "network.dictionary", "Remove it"),
        ("network.dictionary=[9^9^9^9*x]", "network.dictionary", "too large"),
        ("network.dictionary=[x.__class__]", "network.dictionary", "code"),
        ("network.dictionaries.1->3=[x]", 'network.dictionaries."1 -> 3"', "no edge"),
        ("network.guess.2->1=x", 'network.guess."2 -> 1"', "no edge"),
        ("network.parameters.k=1", "network.parameters.k", "no term uses"),
        ("network.parameters.sin=1", "network.parameters.sin", "reserved"),
        ("network.parameters.k=true", "network.parameters.k", "a number"),
        ("experiment.intervall=1", "experiment.intervall", '"interval"'),
        ("experimnt.shots=1", "experimnt", '"experiment"'),
        ("shots=1", "shots", "under [experiment]"),
        ("network.seed=1", "network.seed", "above the first table"),
        ("experiment.shots=true", "experiment.shots", "a number"),
        ('experiment.shots="5"', "experiment.shots", "without quotes"),
        ("experiment.shots=2.5", "experiment.shots", "whole number"),
        ("experiment.samples=1000000000", "experiment.samples", "1,000,000"),
        ("experiment.interval=nan", "experiment.interval", "finite"),
        ("experiment.interval=-0.1", "experiment.interval", "above 0"),
        ("experiment.interval=0,4", "experiment.interval", "decimal point"),
        ("experiment.amplitude=[1,-1]", "experiment.amplitude", "low below"),
        ("experiment.amplitude={7=1}", "experiment.amplitude.7", "no node"),
        ("experiment.limit.2=inf", "experiment.limit.2", "positive number"),
        ("experiment.limit=[2,3]", "experiment.amplitude", "past its limit"),
        ("experiment.amplitude.1=2", "experiment.amplitude.1", "as a whole"),
        ("derivatives.window=5", "derivatives.window", "at least 6"),
        ("devices.a={driver='board',adress='COM3'}", "devices.a.adress", '"address"'),
        ("devices.a={driver='board',measures={9=1}}", "devices.a.measures.9", "no node"),
        ("simulation.nodes.2.gian=1", "simulation.nodes.2.gian", '"gain"'),
        ("simulation.sensors.9.gain=1", "simulation.sensors.9", "no node"),
        ("simulation.edges.1->2=sine(x)", 'simulation.edges."1 -> 2"', '"sin"'),
        ("simulation.realtime=1", "simulation.realtime", "true or false"),
        ("seed=-1", "seed", "at least 0"),
        ("version=2", "version", "Upgrade"),
    ],
)
def test_bad_input_names_its_key_and_remedy(examples, setting, key, remedy):
    with pytest.raises(InputError) as caught:
        Campaign.load(examples / "path3.toml", overrides=[setting])
    assert caught.value.key == key
    assert key in str(caught.value) and remedy in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a = " + b"[" * 100_000, "nest"),
        (b"a" + b".a" * 100_000 + b" = 1", "nest"),
        (b"#" * 2_000_000, "limit of 1 MB"),
        (b"seed = " + b"9" * 5000, "not valid TOML"),
        (bytes(range(256)), "binary"),
        ("name = “x”".encode(), "straight quotes"),
        ('name = "Шлюз"'.encode("cp1251"), "UTF-8"),
        (b"", "network: this is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(saved, content, message):
    with pytest.raises(InputError, match=message):
        Campaign.load(saved(content))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(saved, encoding):
    text = '[network]\r\nedges =\xa0["Zähler->2"]\r\ndictionary = ["x**2"]\r\n'
    (edge,) = Campaign.load(saved(text, encoding=encoding)).model.edges
    assert (edge.name, edge.terms[0](3.0)) == ("Zähler -> 2", 9)


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        ("experiment.design=adaptive", ("experiment", "design"), "adaptive"),
        ('a."=1.5"=.5', ("a", "=1.5"), 0.5),
        ("a.1 -> 2 = -2*x", ("a", "1 -> 2"), "-2*x"),
        ("a=[x, max(x, 0)]", ("a",), ["x", "max(x, 0)"]),
        ("a=TCPIP::lab::INSTR", ("a",), "TCPIP::lab::INSTR"),
        ("a=", ("a",), None),
    ],
)
def test_settings(text, key, value):
    found, parsed = parse_setting(text)
    assert (split_key(found), parsed) == (key, value)


@given(st.lists(st.text(), min_size=1, max_size=3))
def test_any_key_can_be_spelt(parts):
    assert split_key(dotted(*parts)) == tuple(parts)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.sampled_from(["x", "1 -> 2", "3", ""]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("13a"), inner),
    max_leaves=3,
)
KEYS = "seed network network.edges network.measured network.guess experiment.amplitude "
KEYS += "experiment.limit experiment.interval devices simulation.edges simulation.nodes reset"


@given(st.sampled_from(KEYS.split()), VALUES)
def test_any_value_is_refused_or_round_trips(path3, key, value):
    with suppress(InputError):
        path3 = path3.with_settings({key: value})
    assert Campaign.from_toml(path3.to_toml()) == path3


def test_changes_keep_comments(tmp_path):
    campaign = Campaign.load(VERSION_1)
    changes = {"experiment.shots": np.int64(5), 'simulation.edges."upper -> lower"': "x"}
    campaign.with_settings(changes).save(tmp_path / "c.toml")
    expected = campaign.to_toml().replace("= 20", "= 5").replace("0.8*tanh(3*x)", "x")
    assert (tmp_path / "c.toml").read_text(encoding="utf-8") == expected
    assert pickle.loads(pickle.dumps(campaign)).to_toml() == VERSION_1.read_text(encoding="utf-8")
    assert "0.8" not in campaign.without_simulation().to_toml()


def test_a_failed_save_keeps_the_old_file(path3, saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    old = saved("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(StorageError, match="No space"):
        path3.save(old)
    assert [path.read_bytes() for path in old.parent.iterdir()] == [b"old"]


def test_a_document_may_be_invalid_for_a_while():
    document = CampaignDocument.load(VERSION_1)
    document.set("experiment.shots", -1)
    with pytest.raises(InputError) as caught:
        document.validate()
    assert caught.value.key == "experiment.shots" and "-1  # per stage" in document.text
    document.remove("experiment.shots")
    assert document.validate().experiment.shots is None
    assert document.get(("network", "dictionaries", "upper -> lower")) == ["tanh(k*x)"]


def test_a_network_alone_is_valid_but_cannot_be_acquired():
    campaign = Campaign(network=EDGE, experiment={"excitation": "step", "shots": 3})
    with pytest.raises(InputError, match=r"interval = .*samples = "):
        campaign.require_experiment()
    with pytest.raises(InputError, match='true function of "1 -> 2"'):
        campaign.truth()


def test_limits_admit_large_campaigns():
    def chain(length):
        network = {"edges": [f"{n} -> {n + 1}" for n in range(length - 1)], "dictionary": ["x"]}
        return Campaign(network=network, experiment={"shots": 10**5, "samples": 10**5})

    assert len(chain(1000).model.nodes) == 1000
    with pytest.raises(InputError, match="limit of 1,000"):
        chain(1001)


def test_projection(path3):
    values, exact = project(path3, path3.truth())
    assert exact and values == pytest.approx([-1, 0.7, -0.6, 0, -2, 1.25, 0, 0], abs=1e-12)
    # On [-1, 1] the best line through x^3 has the slope 3/5.
    values, exact = project(Campaign(network=EDGE), {"1 -> 2": parse("x^3")})
    assert not exact and values == pytest.approx([0.6], rel=0.01)


def test_layout_runs_left_to_right_and_leaves_room_for_a_shortcut():
    edges = ["a -> b", "b -> c", "a -> c", "c -> c", "d -> c"]
    at = layered_positions(Campaign(network=EDGE | {"edges": edges}).model)
    assert [at[node][0] for node in "abcd"] == [0, 1, 2, 1]
    assert at["b"][1] != at["d"][1] and max(abs(at[node][1]) for node in "bd") == 1
