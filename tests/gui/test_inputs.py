"""Balanced shots in the window."""

import numpy as np

import labnet
from labnet.model.shot import HeldInput, Pulse, Shot, Trace
from labnet_gui.live.pictures import describe_drive, misfit_of, picture_shot
from labnet_gui.live.trace_view import TraceView


def test_held_inputs_are_drawn_under_the_traces(qtbot):
    view, times = TraceView(), np.linspace(0, 2, 11)
    qtbot.addWidget(view)
    view.show()
    traces = {"3": Trace(times, times**2)}
    view.show_picture(picture_shot(Shot(0, {"1": Pulse(0.5)}, traces), None))
    assert not view.inputs.isVisible()
    held = {"2": HeldInput(np.array([0.0, 1.5]), np.array([-0.25, 0.0]))}
    view.show_picture(picture_shot(shot := Shot(1, {"1": Pulse(0.5)}, traces, held), None))
    path = view.inputs.lines.path
    corners = {(path.elementAt(n).x, path.elementAt(n).y) for n in range(path.elementCount())}
    assert view.inputs.isVisible() and {(0, 0), (0, -0.25), (1.5, -0.25), (1.5, 0)} <= corners
    assert (view.inputs.reading(1.0, 0), view.inputs.reading(1.8, 0)) == ("2: -0.25", "2: 0")
    assert describe_drive(shot).endswith("u[2] = -0.25")


def test_long_shots_fit_as_well_in_the_window_as_in_the_fit(tmp_path):
    edges = {"1 -> 2": "x", "2 -> 3": "x"}
    campaign = labnet.Campaign(
        network={"edges": list(edges), "dictionary": ["x"]},
        experiment={"excitation": "balanced", "shots": 10, "interval": 0.4, "samples": 21},
        simulation={"noise": 1e-4, "edges": edges, "nodes": {n: {"dose": 3e-3} for n in "12"}},
    )
    result = labnet.identify(run := labnet.acquire(campaign, tmp_path / "run.labnet"))
    planned = [result.predict(shot)["3"] - shot.traces["3"].values for shot in run.shots()]
    assert np.abs(np.concatenate(planned)).max() > 3e-3
    assert max(misfit_of(shot, result) for shot in run.shots()) < 2
