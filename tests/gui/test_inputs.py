"""Balanced shots in the window."""

import numpy as np

from labnet.model.shot import HeldInput, Pulse, Shot, Trace
from labnet_gui.live.pictures import describe_drive, picture_shot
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
