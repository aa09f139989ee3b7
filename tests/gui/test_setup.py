"""The set-up page, by clicks and keys."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PySide6.QtCore import Qt

from labnet import Campaign
from labnet_gui.editor import topology
from labnet_gui.editor.binding import PAIRS, RANGE, TERMS
from labnet_gui.editor.draft import Draft, Snapshot

WIRED = """
[network]
edges = ["a->b", "b -> c"]
measured = ["b", "c"]
dictionary = ["x", "x^2"]
dictionaries = { "a->b" = ["x^3"] }
guess = { "b -> c" = "x" }
units = { b = "V" }

[experiment]
amplitude = { a = 2, b = [0, 1] }

[devices.board]
driver = "board"
actuates = { a = 1, b = { channel = 2, scale = 3.0 } }
measures = { b = 1, c = 2 }

[simulation]
edges = { "a -> b" = "x^3", "b -> c" = "x" }
nodes = { b = { leak = 0.1 } }
sensors = { b = { gain = 1.1 } }
"""


def draft_of(text):
    draft = Draft()
    draft.load(Snapshot.of(text), None)
    return draft


def test_errors_show_at_their_fields_and_go_when_mended(user):
    user.open()
    assert user.verdict() == "Identifiable"
    assert user.setup.check.effort.text() == "16 shots, about 11 s on the bench"

    user.type("network.dictionary", "x, cos(x)")
    assert user.verdict() == "Needs attention"
    assert "cos(x) - 1" in user.field("network.dictionary").error.text()
    user.type("network.dictionary", "x, max(x, 0), x^2")
    user.tab(user.setup.tabs, "Experiment")
    user.type("experiment.interval", "0,5")
    user.verdict()
    assert user.field("network.dictionary").error.isHidden()
    assert "decimal point" in user.field("experiment.interval").error.text()
    assert user.setup.tabs.tabText(1) == "Experiment (!)"

    user.click("Start")
    assert "experiment.interval" in user.dialog().text()
    user.click("OK")
    user.type("experiment.interval", "5")
    assert user.verdict() == "Identifiable"
    assert user.setup.check.effort.text() == "16 shots, about 9 min on the bench"
    assert not list(user.folder.glob("*.labnet"))


def test_identifiability_follows_the_graph_and_the_sensors(user):
    edges = ["1 -> 2", "1 -> 3", "2 -> 4", "3 -> 4"]
    truth = "".join(f'"{edge}" = "x"\n' for edge in edges)
    experiment = "shots = 9\ninterval = 0.1\nsamples = 9"
    graph = f'edges = {edges}\ndictionary = ["x"]'
    user.open(f"[network]\n{graph}\n[experiment]\n{experiment}\n[simulation.edges]\n{truth}")
    nodes, network = user.setup.network.nodes, user.setup.network
    assert user.verdict() == "Not identifiable"
    assert "cannot be told apart" in nodes.error.text()
    user.click_cell(nodes.view, 1, 1, at_left=True)
    assert user.verdict() == "Identifiable"
    assert user.window.draft.get(("network", "measured")) == ["2", "4"]

    user.choose(network.tail, "4")
    user.choose(network.head, "1")
    user.click("Add edge")
    assert "cycle" in network.edges.error.text()
    assert network.edges.rows.names == edges

    user.click_cell(nodes.view, 2, 0)
    user.click("Remove node")
    assert user.verdict() == "Identifiable"
    assert set(user.setup.diagram.paths) == {"1 -> 2", "2 -> 4"}
    user.window.commands.undo.trigger()
    assert set(user.setup.diagram.paths) == set(edges)


def test_saving_keeps_comments_and_closing_asks_first(user, small):
    path = user.open()
    user.tab(user.setup.tabs, "Experiment")
    user.type("experiment.shots", "12")
    user.choose(user.field("experiment.design").input, "adaptive")
    user.type("experiment.target", "1e-3")
    user.window.close()
    user.click("Cancel", user.dialog())
    assert user.window.isVisible()
    assert path.read_text() == small

    user.window.close()
    user.click("Save", user.dialog())
    user.wait(lambda: not user.window.isVisible())
    saved = path.read_text()
    for line in (
        "# Bench 3, left-hand rack",
        "# as wired",
        "shots = 12  # enough for a first look",
    ):
        assert line in saved
    assert Campaign.load(path).experiment.design == "adaptive"
    assert Campaign.load(path).experiment.target == 1e-3


def test_devices_are_added_wired_and_tested(user):
    user.open()
    user.tab(user.setup.tabs, "Devices")
    user.choose(user.setup.mode, "Emulated")
    assert user.verdict() == "Needs attention"
    user.click("Add device")
    assert user.verdict() == "Identifiable, not ready"
    assert "needs an actuator" in user.setup.check.problem.text()
    tab = user.setup.devices
    for node, column in (("1", 1), ("2", 1), ("3", 4)):
        user.edit_cell(tab.wiring, node, column, "device1")
    user.edit_cell(tab.wiring, "2", 3, "20")
    user.edit_cell(tab.devices, "device1", 0, "pico")
    assert user.verdict() == "Identifiable"
    assert user.window.draft.get(("devices", "pico")) == {
        "driver": "board",
        "actuates": {"1": 1, "2": {"channel": 2, "scale": 20}},
        "measures": {"3": 1},
    }
    user.click("Test connection")
    assert not user.button("Start").isEnabled()
    user.wait(user.button("Start").isEnabled)
    assert "The emulated rig answers" in tab.outcome.text()
    assert "pico: " in tab.outcome.text()
    assert not tab.unused.isVisible()
    user.choose(user.setup.mode, "Simulated")
    assert tab.unused.isVisible()


def test_a_misspelt_key_opens_and_can_be_removed(user, small):
    user.open(small.replace("samples = 8", "samples = 8\nsampels = 9"))
    assert user.verdict() == "Needs attention"
    assert "sampels" in user.setup.check.problem.text()
    user.click("Remove this key")
    assert user.verdict() == "Identifiable"


def test_files_of_the_wrong_shape_are_explained(user):
    for at, text in enumerate(
        (
            "network = 5",
            '[network]\nedges = "1 -> 2"\nmeasured = 3\nparameters = [1]',
            '[network]\nedges = [1, "1 - 2", "a -> b", "b -> a"]\n[devices]\nboard = 3',
            'devices = [1]\nreset = 2\nexperiment = "x"\n[network]\nedges = ["a -> b"]',
        )
    ):
        user.open(text, f"odd{at}.toml")
        assert user.verdict() == "Needs attention"
        assert "did not expect" not in user.setup.check.problem.text()
        for tab in range(user.setup.tabs.count()):
            user.setup.tabs.setCurrentIndex(tab)
            user.window.repaint()
    (user.folder / "broken.toml").write_text("[network\n")
    user.window.open_file(user.folder / "broken.toml")
    assert "line 1" in user.dialog().text()


def test_advice_comes_from_the_guess_and_goes_with_an_edit(user):
    user.open()
    check, edges = user.setup.check, user.setup.network.edges
    user.edit_cell(edges, "1 -> 2", 3, "-2*x + x^2")
    user.tab(check.tabs, "Advice")
    user.click("Advise from the guess")
    user.wait(lambda: '"2 -> 3" needs its rough guess' in check.advice.toPlainText())
    user.edit_cell(edges, "2 -> 3", 3, "-x + x^2")
    user.click("Advise from the guess")
    user.wait(lambda: "1 -> 2" in check.advice.toPlainText())
    assert "Horizon" in check.advice.toPlainText()
    user.edit_cell(edges, "2 -> 3", 3, "x")
    assert "1 -> 2" not in check.advice.toPlainText()


def test_calibration_opens_from_the_devices_tab(user):
    from labnet_gui.calibration.dialog import CalibrationDialog

    user.open()
    user.tab(user.setup.tabs, "Devices")
    user.click("Calibrate…")
    dialog = user.dialog(CalibrationDialog)
    dialog.saved_path = user.folder / "missing.toml"
    dialog.accept()
    assert user.setup.calibration.path == user.folder / "missing.toml"
    assert user.verdict() == "Identifiable, not ready"
    assert "missing.toml" in user.setup.check.problem.text()


def test_renaming_a_node_carries_every_setting_along():
    draft = draft_of(WIRED)
    topology.rename_node(draft, "b", "tank.2")
    expected = WIRED.replace("a->b", "a -> b")
    for old, new in (
        ("> b", "> tank.2"),
        ('"b ', '"tank.2 '),
        ('"b"', '"tank.2"'),
        (" b =", ' "tank.2" ='),
    ):
        expected = expected.replace(old, new)
    assert tomllib.loads(draft.snapshot.document().text) == tomllib.loads(expected)


def test_removing_an_edge_drops_what_named_it_and_undo_restores_it():
    draft = draft_of(WIRED)
    topology.remove_edge(draft, "a -> b")
    campaign = draft.snapshot.document().validate()
    assert campaign.model.nodes == ("b", "c")
    assert draft.snapshot.loose == ("a",)
    assert list(campaign.devices["board"].actuates) == ["b"]
    draft.undo()
    assert not draft.modified
    assert draft.snapshot.document().text == WIRED


@pytest.mark.parametrize(
    ("codec", "text", "value"),
    [
        (TERMS, "x; max(x - k, 0),x^2,", ["x", "max(x - k, 0)", "x^2"]),
        (RANGE, "±2", 2),
        (RANGE, "-0.5 to 1e3", [-0.5, 1000]),
        (RANGE, "[0, 2]", [0, 2]),
        (PAIRS, 'k = 2.5, port = "COM3"', {"k": 2.5, "port": "COM3"}),
    ],
)
def test_fields_read_what_people_type(codec, text, value):
    assert codec.parse(text) == value
    assert codec.parse(codec.show(value)) == value


@pytest.mark.parametrize("text", ["0,5", "to 2", "1 to", "1 to 2 to 3"])
def test_an_unclear_range_is_never_guessed(text):
    with pytest.raises(ValueError, match="not a range"):
        Campaign(
            network={"edges": ["1 -> 2"], "dictionary": ["x"]},
            experiment={"amplitude": RANGE.parse(text)},
        )


def test_dragging_between_nodes_joins_them(user):
    user.open()
    diagram = user.setup.diagram
    user.verdict()
    start, end = (diagram.boxes[node].center().toPoint() for node in ("1", "3"))
    user.qtbot.mousePress(diagram, Qt.MouseButton.LeftButton, pos=start)
    user.qtbot.mouseRelease(diagram, Qt.MouseButton.LeftButton, pos=end)
    assert user.setup.network.edges.rows.names[-1] == "1 -> 3"
    assert not diagram.paths["1 -> 3"].intersects(diagram.boxes["2"].adjusted(4, 4, -4, -4))


ANNOTATED = """[network]
edges = [
  "1 -> 2",  # first valve
  # the long pipe
  "2 -> 3",  # second valve
  "3 -> 4"  # the drain
]
[network.guess]
"1 -> 2" = "x"  # from May
"""


def test_editing_the_graph_keeps_the_comments_of_what_stays():
    draft = draft_of(ANNOTATED)
    topology.add_edge(draft, "1", "3")
    topology.rename_node(draft, "1", "inlet")
    topology.remove_edge(draft, "2 -> 3")
    text = " ".join(draft.snapshot.document().text.split())
    for kept in ('"inlet -> 2", # first valve', "# the long pipe", "# the drain", '"x" # from May'):
        assert kept in text
    assert tomllib.loads(draft.snapshot.document().text) == draft.snapshot.data


@given(st.lists(st.sampled_from(["1 -> 2", "2 -> 3", "3 -> 4", "a -> b", "b -> c"]), unique=True))
def test_any_list_of_edges_is_written_without_losing_the_layout(edges):
    draft = draft_of(ANNOTATED)
    draft.set(topology.EDGES, edges)
    text = draft.snapshot.document().text
    assert tomllib.loads(text)["network"]["edges"] == edges
    assert "# from May" in text
