import pytest

from benchmarks.calibration import misplaced_probe
from labnet.errors import RigError
from labnet_calibration import calibrate

SINK_ONLY = {"calibration.skip": ["node 1", "node 2"]}


@pytest.mark.parametrize("actuated", ["123", "12"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"simulation.sensors.3.gain": 0}, "sensor on node 3 is dead"),
        ({"simulation.probe.gain": 0}, "probe's channel is dead"),
        ({"simulation.sensors.3.range": 0.3}, "sensor on node 3 is saturated: it clips at 0.3"),
        ({"simulation.sensors.3.offset": 20}, "sensor on node 3 is saturated"),
        ({"simulation.probe.range": 0.3}, "probe is saturated"),
    ],
)
def test_a_faulty_channel_is_named_and_leaves_no_file(rig, tmp_path, actuated, fault, message):
    with pytest.raises(RigError, match=message):
        calibrate(rig(SINK_ONLY | fault, actuated=actuated), tmp_path / "cal.toml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"simulation.nodes.2.gain": 0}, "actuator of node 2 is dead"),
        ({"simulation.nodes.2.gain": 0.01}, "actuator of node 2 is dead"),
        ({"simulation.nodes.2.rails": 0.4}, "Node 2 is saturated"),
    ],
)
def test_a_faulty_node_is_named(rig, fault, message):
    with pytest.raises(RigError, match=message):
        calibrate(rig({"calibration.skip": ["sensors", "node 3"]} | fault))


@pytest.mark.parametrize(("asked", "clipped"), ["21", "12", "13", "32", "31"])
def test_a_misplaced_probe_is_located(rig, asked, clipped):
    skip = [f"node {node}" for node in "123" if node != asked] + ["sensors"] * (asked != "3")
    message = f"wrong node: it follows node {clipped}, not node {asked}"
    with misplaced_probe(asked, clipped), pytest.raises(RigError, match=message):
        calibrate(rig({"calibration.skip": skip}, actuated="12"))


@pytest.mark.parametrize("table", ["nodes", "sensors"])
def test_reversed_polarity_is_measured_and_reported(rig, table):
    calibration = calibrate(rig(SINK_ONLY | {f"simulation.{table}.3.gain": -0.98}))
    assert calibration.values()[f"{table}.3.gain"].value == pytest.approx(-0.98, abs=1e-3)
    assert "node 3 has reversed polarity" in calibration.notes[0]


def test_a_reversed_probe_is_refused_as_it_would_mirror_every_edge(rig):
    with pytest.raises(RigError, match="probe has reversed polarity"):
        calibrate(rig(SINK_ONLY | {"simulation.probe.gain": -1}))
