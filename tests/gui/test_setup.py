"""The set-up page, by clicks and keys."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PySide6.QtCore import QMimeData, QPoint, Qt, QUrl
from PySide6.QtGui import QDropEvent
from PySide6.QtWidgets import QTextBrowser

from labnet import Campaign
from labnet_drivers.transports.discovery import Found
from labnet_firmware_sim.bench import Bench
from labnet_gui.editor import topology
from labnet_gui.editor.binding import PAIRS, RANGE, TERMS
from labnet_gui.editor.draft import Draft, Snapshot
from labnet_gui.importing.dialog import ImportDialog
from labnet_gui.parts.wording import in_window_words, remedies

CALIBRATION = """version = 1
[nodes.1]
gain = { value = 1.25, stderr = 0.001 }
[nodes.2]
gain = { value = 0.5, stderr = 0.001 }
[nodes.3]
[sensors.3]
"""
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
    assert user.dialog().text().startswith("Interval: ")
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
    nodes = user.setup.network.nodes
    assert user.verdict() == "Not identifiable"
    assert "cannot be told apart" in nodes.error.text()
    user.click_cell(nodes.view, 1, 1, at_left=True)
    assert user.verdict() == "Identifiable"
    assert user.window.draft.get(("network", "measured")) == ["2", "4"]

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
    assert "needs an actuator. Choose one under Wiring" in user.setup.check.problem.text()
    tab = user.setup.devices
    assert tab.wiring.rows.faulty == (0, 1)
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
    user.edit_cell(edges, "1 -> 2", 5, "-2*x + x^2")
    user.tab(check.tabs, "Advice")
    user.click("Advise from the guess")
    user.wait(lambda: '"2 -> 3" needs its rough guess' in check.advice.toPlainText())
    user.edit_cell(edges, "2 -> 3", 5, "-x + x^2")
    user.click("Advise from the guess")
    user.wait(lambda: "1 -> 2" in check.advice.toPlainText())
    assert "Horizon" in check.advice.toPlainText()
    user.edit_cell(edges, "2 -> 3", 5, "x")
    assert "1 -> 2" not in check.advice.toPlainText()


def test_a_calibration_stays_with_its_campaign(user):
    path, chip = user.open(), user.window.tool_bar.calibration
    measured = user.folder / "cal.toml"
    measured.write_text(CALIBRATION)
    assert chip.isVisible() and chip.text() == "Not calibrated"
    user.tab(user.setup.tabs, "Devices")
    user.click("Load…")
    user.pick_file(measured)
    user.wait(lambda: chip.text() == "Calibrated")
    user.window.commands.save.trigger()
    user.wait(lambda: not user.window.draft.modified)
    user.window.new_campaign()
    user.wait(lambda: chip.text() == "Not calibrated")
    user.window.open_file(path)
    user.wait(lambda: chip.text() == "Calibrated")
    assert user.setup.request().calibration().gain("1") == 1.25

    user.click("Remove")
    user.window.commands.save.trigger()
    user.wait(lambda: not user.window.draft.modified)
    assert [each.name for each in user.folder.glob("bench.cal*")] == ["bench.calibration.toml.bak"]
    user.window.draft.set_calibration("version = 1\nnodes.other.gain = 2")
    user.wait(lambda: chip.text() == "Calibration does not fit")
    assert user.verdict() == "Identifiable, not ready"


def test_a_device_is_picked_asked_and_set_up_without_the_manual(user, no_ports, examples):
    tab, draft = user.setup.devices, user.window.draft
    with Bench(Campaign.load(examples / "path3-board.toml"), realtime=True) as bench:
        no_ports.ports.append(Found(bench.addresses["board"], "Pico", "board"))
        user.open()
        user.tab(user.setup.tabs, "Devices")
        user.click("Add device")
        user.click("Find addresses")
        user.wait(lambda: "found: 1" in tab.outcome.text())
        user.edit_cell(tab.devices, "device1", 2, bench.addresses["board"])
        assert draft.get(("devices", "device1", "address")) == bench.addresses["board"]
        user.click("Who is it?")
        user.wait(lambda: '"device1" answers: labnet board' in tab.outcome.text())

    user.choose(user.setup.mode, "Real")
    user.edit_cell(tab.devices, "device1", 2, "")
    for node, column in (("1", 1), ("2", 1), ("3", 4)):
        user.edit_cell(tab.wiring, node, column, "device1")
    user.verdict()
    assert tab.devices.rows.faulty == (0, 2) and "needs its address" in tab.devices.error.text()
    user.choose(user.setup.mode, "Emulated")
    user.edit_cell(tab.wiring, "2", 2, "9")
    user.verdict()
    assert tab.wiring.rows.faulty == (1, 2) and "no output 9" in tab.wiring.error.text()
    user.edit_cell(tab.wiring, "2", 2, "4")
    user.tab(tab.parts, "Options")
    user.type("devices.device1.watchdog", "0.1")
    user.verdict()
    assert "0.5" in user.field("devices.device1.watchdog").error.text()
    assert tab.parts.tabText(1) == "Options (!)"
    user.type("devices.device1.watchdog", "2")
    assert user.verdict() == "Identifiable"
    leads = {tab.leads.item(at, 2).text(): tab.leads.item(at, 1).text() for at in range(4)}
    assert leads["Drives node 2"].startswith("Output 4: ")
    assert "The network's reset switches" in leads


def test_nodes_keep_their_rows_and_go_by_the_key_or_the_menu(user):
    user.open()
    nodes, diagram = user.setup.network.nodes, user.setup.diagram
    user.edit_cell(nodes, "1", 0, "z")
    assert nodes.rows.names == ["z", "2", "3"]
    user.window.activateWindow()
    user.wait(user.window.isActiveWindow)
    user.click_cell(nodes.view, 2, 0)
    user.qtbot.keyClick(nodes.view, Qt.Key.Key_Delete)
    assert nodes.rows.names == ["z", "2"]
    user.right_click(diagram, "Measure", diagram.boxes["z"].center().toPoint())
    assert user.window.draft.get(topology.MEASURED) == ["z", "2"]
    user.qtbot.mouseClick(
        diagram, Qt.MouseButton.LeftButton, pos=diagram.boxes["2"].center().toPoint()
    )
    user.qtbot.keyClick(diagram, Qt.Key.Key_Delete)
    assert nodes.rows.names == ["z"]
    user.right_click(nodes.view, "Remove z", QPoint(5, 5))
    assert not nodes.rows.names


def test_every_example_leads_somewhere_and_data_is_offered_for_import(user):
    examples = user.window.welcome.examples
    user.click_cell(examples, 0, 0)
    assert user.verdict() == "Identifiable"
    user.window.open_example(next(p for p in examples.paths if p.stem == "cascaded-tanks"))
    assert user.verdict() == "Identifiable, needs data"
    user.click("Import shots…")
    user.dialog(ImportDialog).reject()

    table = user.folder / "shots.csv"
    table.write_text("shot,time,y:lower\n1,0,0.5\n")
    dropped = QMimeData()
    dropped.setUrls([QUrl.fromLocalFile(table)])
    none = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    user.window.dropEvent(QDropEvent(QPoint(), Qt.DropAction.CopyAction, dropped, *none))
    assert user.dialog(ImportDialog).table.path == table


def test_help_opens_the_manual_at_its_pages(user):
    help_ = user.window.menuBar().actions()[-1].menu()
    browser = user.window.findChild(QTextBrowser)
    pages = set()
    for action in help_.actions()[:-2]:
        action.trigger()
        pages.add(browser.toPlainText())
    assert len(pages) == 7 and min(map(len, pages)) > 1000


def test_renaming_a_node_renames_it_in_the_calibrations():
    typed = (
        '[calibration]\nskip = ["Node b", "sensors"]\nnodes.b.gain = 1.1\nsensors.b.gain = 0.9\n'
    )
    draft = draft_of(WIRED + typed)
    draft.set_calibration(
        CALIBRATION.replace(".1]", ".a]").replace(".2]", ".b]").replace(".3]", ".c]")
    )
    topology.rename_node(draft, "b", "tank 2")
    settings = draft.snapshot.document().validate().calibration
    assert (settings.skip, [*settings.nodes], [*settings.sensors]) == (
        ["Node tank 2", "sensors"],
        ["tank 2"],
        ["tank 2"],
    )
    assert draft.snapshot.load_calibration().gain("tank 2") == 0.5


@pytest.mark.parametrize(
    ("said", "shown", "buttons"),
    [
        ("Finish it with: labnet resume /my runs/a.db", "Finish it with Resume.", {"Resume"}),
        ("Wait, or use labnet resume. If it", "Wait, or use Resume. If it", {"Resume"}),
        (
            "It drifts: run `labnet calibrate` again.",
            "It drifts: use Calibrate again.",
            {"Calibrate"},
        ),
        ("Lower experiment.amplitude, or the `scale`.", "Lower Amplitude, or the Scale.", set()),
        ("devices.pico.watchdog: too low.", 'Device "pico", watchdog: too low.', set()),
        ('[devices."my board"] is mute.', '"my board" is mute.', set()),
    ],
)
def test_messages_name_the_windows_buttons_and_fields(said, shown, buttons):
    assert (in_window_words(said), remedies([said])) == (shown, buttons)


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
