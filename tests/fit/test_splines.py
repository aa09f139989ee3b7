"""Edges with no dictionary, against the closed forms that made their shots."""

import numpy as np
import pytest

from benchmarks.noisy_rig import NoisyRig
from benchmarks.splines import X, diode_chain, graph_of, judged
from labnet.campaign import Campaign
from labnet.identification.fit import fit

LINE = Campaign(
    network={"edges": ["1 -> 2"], "dictionary": ["x"]}, simulation={"edges": {"1 -> 2": "-1.3*x"}}
)


@pytest.mark.parametrize(("kinds", "most"), [([], 0.003), (["offset", "dose"], 0.03)])
def test_knees_are_followed_and_covered(kinds, most):
    campaign = diode_chain()
    result = fit(graph_of(campaign), NoisyRig(campaign, kinds).shots(0))
    errors, covers = np.transpose(list(judged(campaign, result)))
    assert errors.max() < most
    assert covers.mean() > 0.8
    assert set(kinds) <= {source.kind for source in result.noise_model}


def test_a_straight_edge_stays_straight_and_keeps_a_band_that_widens_outside():
    shots = NoisyRig(LINE, [], count=40).shots(0)
    edge, known = (fit(c, shots).edges["1 -> 2"] for c in (graph_of(LINE), LINE))
    assert edge(X) == pytest.approx(-1.3 * X, abs=1e-3)
    assert (edge.stderr(X) > 0.9 * known.stderr(X)).all()
    assert edge.stderr(1.5) > 100 * edge.stderr(0.5)


def test_a_spline_takes_only_what_the_terms_beside_it_leave():
    beside = LINE.with_settings({"network.dictionary": ["x", "spline"]})
    found = fit(beside, NoisyRig(LINE, [], count=40).shots(0)).edges["1 -> 2"].terms["x"]
    assert found.value == pytest.approx(-1.3, abs=1e-3)
    assert found.stderr < 1e-3
