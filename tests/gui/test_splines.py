"""Splines and edges of several nodes on the run page, and refitting with a formula."""

import numpy as np
import pytest

import labnet
from labnet_gui.live import follower

CAMPAIGN = """
[network]
edges = ["1 -> 2"]
flows = ["2 -> 3"]
measured = ["2", "3"]
dictionaries = { "2 -> 3" = ["x", "x*x[1]"] }
[experiment]
shots = 15
interval = 0.1
samples = 11
[simulation]
noise = 1e-3
edges = { "1 -> 2" = "tanh(3*x)", "2 -> 3" = "x + 0.5*x*x[1]" }
"""


def test_curves_tables_and_a_formula(user, tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "_CURVE_POINTS", 1)
    run = labnet.acquire(labnet.Campaign.from_toml(CAMPAIGN), tmp_path / "run.labnet")
    user.window.open_file(run.path)
    user.wait_for_result()
    page = user.page
    spline, flow = page.edges.edges
    assert np.median(np.abs(spline.value - np.tanh(3 * spline.x))) < 5e-3
    assert flow.is_flow and flow.value == pytest.approx(flow.truth, abs=0.01)
    for held, values in flow.flanks:
        assert values == pytest.approx(flow.x * (1 + 0.5 * float(held.split()[-1])), abs=0.01)
    names = [page.coefficients.item(at, 1).text() for at in range(page.coefficients.rowCount())]
    assert {"f(0.4)", "x*x[1]"} <= set(names) and len(names) < 14

    user.tab(page.result_tabs, "Formulas")
    table = page.formulas.table
    user.click_cell(table, [table.item(at, 1).text() for at in range(3)].index("tanh"), 1)
    user.click("Refit with it")
    user.wait(lambda: page.result and not page.result.network.splines)
    assert page.result.parameters["k1"].value == pytest.approx(3, abs=0.02)
