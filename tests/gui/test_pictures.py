"""What the plots draw, and where the diagram puts it."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PySide6.QtCore import QRectF, Qt
from PySide6.QtWidgets import QApplication

from benchmarks.reference import random_campaign
from labnet import Campaign
from labnet.identification.result import Result
from labnet.model.shot import HeldInput, Pulse, Shot, Trace
from labnet_gui import theme
from labnet_gui.drawing.diagram import Diagram
from labnet_gui.drawing.thinning import envelope
from labnet_gui.live.pictures import Subject, error_point, picture_edges, picture_shot
from labnet_gui.parts.listing import Listing

LINE = Campaign(
    network={"edges": ["a -> b"], "dictionary": ["x"]}, simulation={"edges": {"a -> b": "2*x"}}
)
FOUND = Result(
    network=LINE.model,
    method="trajectory",
    values=np.array([2.5]),
    covariance=np.array([[0.01]]),
    shots=4,
    seen={"a": (-1.0, 3.0)},
    left_out={0: {"b": np.array([3])}},
)


@given(st.integers(1, 3000), st.integers(1, 200), st.integers(0, 99))
def test_thinning_a_trace_keeps_its_spikes(count, columns, seed):
    rng = np.random.default_rng(seed)
    times, values = np.sort(rng.random(count)), rng.standard_cauchy(count)
    values[1::7] = np.nan
    x, y = envelope(times, values, (0, 1), columns)
    assert len(x) == len(y) <= 2 * columns
    assert (np.nanmin(y), np.nanmax(y)) == (np.nanmin(values), np.nanmax(values))


def test_residuals_leave_out_what_the_fit_did():
    times = np.array([-0.1, 0.0, 0.2, 0.5, 0.6, 1.0])
    trace = Trace(times, 2 * 3 * times, flags={"clipped": np.array([5])})
    picture = picture_shot(Shot(0, {"a": Pulse(3.0)}, {"b": trace}), FOUND)
    expected = [np.nan, 0, -0.3, np.nan, -0.9, np.nan]
    assert picture.residuals["b"] == pytest.approx(expected, nan_ok=True)
    assert np.flatnonzero(np.isfinite(picture.left_out["b"])).tolist() == [3, 5]


def test_the_band_is_the_95_percent_one_and_truth_is_only_for_simulations():
    simulated, real = (Subject(LINE, Path(), kind) for kind in ("simulated", "real"))
    [edge] = picture_edges(simulated, FOUND)
    assert (edge.x[0], edge.x[-1]) == (-1, 3)
    assert edge.margin == pytest.approx(1.959964 * 0.1 * abs(edge.x))
    assert edge.truth == pytest.approx(2 * edge.x)
    assert error_point(simulated, FOUND) == pytest.approx((4, 0.1, 0.1, 0.5))
    assert np.isnan(picture_edges(real, FOUND)[0].truth).all()
    assert np.isnan(error_point(real, FOUND).actual)


def test_thirty_nodes_fit_the_diagram_without_overlap(qtbot):
    diagram = Diagram()
    qtbot.addWidget(diagram)
    diagram.resize(310, 380)
    diagram.set_network(random_campaign(1, 30, 50).model)
    assert len(diagram.boxes) == 30
    assert all(QRectF(diagram.rect()).contains(box) for box in diagram.boxes.values())
    assert not any(a.intersects(b) for a, b in combinations(diagram.boxes.values(), 2))
    assert not diagram.grab().isNull()


def test_copied_rows_cannot_run_in_a_spreadsheet(qtbot):
    listing = Listing("Edge", "Value", stretch=(0,))
    qtbot.addWidget(listing)
    listing.fill([("=1+1 → b", "-2.5e-03")])
    listing.selectAll()
    qtbot.keyClick(listing, Qt.Key.Key_C, Qt.KeyboardModifier.ControlModifier)
    assert QApplication.clipboard().text() == "'=1+1 → b\t-2.5e-03"
    qtbot.keyRelease(listing, Qt.Key.Key_Control)


@pytest.mark.parametrize("look", [theme.LIGHT, theme.DARK])
def test_text_has_the_contrast_that_wcag_asks_for(look):
    def luminance(colour):
        rgb = np.array(list(bytes.fromhex(colour[1:]))) / 255
        linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
        return linear @ [0.2126, 0.7152, 0.0722] + 0.05

    for colour in (look.text, look.muted, look.accent, look.good, look.warning, look.danger):
        for ground in (look.surface, look.window, look.tint(colour, 0.12)):
            low, high = sorted([luminance(colour), luminance(ground)])
            assert high / low >= 4.5, (colour, ground)


def test_a_growing_shot_keeps_only_its_own_prediction():
    def so_far(index, count):
        times = np.arange(count) / 10
        return Shot(index, {"a": Pulse(1.0)}, {"b": Trace(times, 2 * times)})

    earlier = picture_shot(so_far(1, 3), FOUND)
    grown = picture_shot(so_far(1, 4), None).with_model_of(earlier)
    assert grown.residuals["b"] == pytest.approx([0, -0.05, -0.1, np.nan], nan_ok=True)
    for other in (so_far(2, 4), so_far(1, 2)):
        assert not picture_shot(other, None).with_model_of(earlier).model


def test_nothing_is_predicted_through_an_edge_without_an_estimate():
    blank = replace(FOUND, covariance=np.array([[np.inf]]))
    shot = Shot(1, {"a": Pulse(1.0)}, {"b": Trace(np.arange(3.0), np.arange(3.0))})
    assert not picture_shot(shot, blank).model
    assert np.isnan(picture_edges(Subject(LINE, Path(), "real"), blank)[0].value).all()


@pytest.mark.parametrize("switch", [0.0, 0.3337])
def test_a_long_trace_is_predicted_exactly_with_or_without_a_kink(switch):
    times = np.linspace(0, 1, 10_000)
    held = np.maximum(times - switch, 0)
    traces = {"a": Trace(times, 4 * held), "b": Trace(times, 2.5 * 2 * held**2)}
    step = {"a": HeldInput(np.array([switch]), np.array([4.0]))}
    network = LINE.with_settings({"network.measured": ["a", "b"]}).model
    picture = picture_shot(Shot(1, {}, traces, step), replace(FOUND, network=network))
    assert max(abs(picture.residuals[node]).max() for node in "ab") < 1e-8
