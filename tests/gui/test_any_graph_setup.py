"""Cycles, flows, whole functions and unknown gains on the set-up page."""

from labnet import Campaign
from labnet_gui.editor import topology
from labnet_gui.editor.draft import Draft, Snapshot


def test_a_reversible_reaction_is_set_up_by_clicks_and_keys(user):
    setup = user.setup
    user.window.new_campaign()
    network = setup.network
    network.join("2", "1")
    user.click_cell(network.edges.view, 0, 1, at_left=True)
    assert network.edges.rows.names == ["1 -> 2", "2 -> 1"]  # a new flow keeps its row
    user.click_cell(network.edges.view, 1, 1, at_left=True)
    user.edit_cell(network.edges, "1 -> 2", 3, "wrong*x")
    user.edit_cell(network.edges, "1 -> 2", 3, "k*x/(K + x)")
    user.edit_cell(network.edges, "2 -> 1", 2, "spline")
    user.edit_cell(network.parameters, "k", 1, "2")
    user.edit_cell(network.parameters, "k", 2, "0")
    user.edit_cell(network.parameters, "K", 1, "3")
    user.edit_cell(network.parameters, "K", 4, "0.5")
    user.click_cell(network.nodes.view, 1, 2, at_left=True)
    setup.tabs.setCurrentIndex(4)
    user.edit_cell(user.field("sensor gains"), "2", 2, "?")

    campaign = setup.request().campaign()
    assert campaign.network.flows == ["1 -> 2", "2 -> 1"]
    assert campaign.model.parameters == {"k": 2, "K": 0.5}
    assert campaign.model.bounds == {"k": (0, float("inf")), "K": (0.5, 0.5)}
    assert (campaign.excited, campaign.calibration.unknown()) == (("1",), [("offset", "2")])
    assert topology.measured(setup.draft) == list(campaign.model.measured)
    assert set(setup.diagram.paths) == {"1 -> 2", "2 -> 1"}
    verdict = setup.request().judge()
    assert verdict.assessment.identifiable and '"2 -> 1" needs its true' in str(verdict.errors[0])


def test_a_new_name_follows_a_node_into_formulas_and_lists(qapp, examples):
    campaign = Campaign.load(examples / "coupled-tanks.toml")
    settings = {"network.excited": ["left", "right"], "noise.white": {"right": 0.1}}
    draft = Draft()
    draft.load(Snapshot.of(campaign.with_settings(settings).to_toml()), None)
    topology.rename_node(draft, "right", "Jo's tank")
    renamed = draft.snapshot.document().validate()
    assert renamed.model.edges[0].inputs == ("left", "Jo's tank")
    assert renamed.network.excited == ["left", "Jo's tank"]
    assert list(renamed.truth()["left -> Jo's tank"].others.values()) == ["Jo's tank"]
    topology.remove_node(draft, "left")
    assert draft.get(topology.EXCITED) == ["Jo's tank"]
    assert list(draft.table(("network", "functions"))) == topology.flows(draft)
