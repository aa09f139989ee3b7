"""Exports of splines, flows, whole edges, terms of several nodes, cycles and fitted extras."""

import json
import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import labnet
from labnet.identification.curves import largest_error

CAMPAIGN = """
[network]
edges = ["a -> b", "c -> a"]
flows = ["b -> c"]
measured = ["a", "b", "c"]
dictionaries = { "a -> b" = ["spline"], "b -> c" = ["x", "x*x[c]"] }
functions = { "c -> a" = "g*k*tanh(x)" }
parameters = { k = -1.0, g = { value = 2.0 } }
[calibration]
sensors.c.offset = "?"
"""
TIMES = np.linspace(0, 1, 21)


def rates(_time, x):
    flow = 0.8 * x[1] + 0.3 * x[1] * x[2]
    return [-1.4 * np.tanh(x[2]), np.sin(1.5 * x[0]) - flow, flow]


def truth(start):
    return solve_ivp(rates, (0, 1), start, t_eval=TIMES, rtol=1e-10, atol=1e-12).y


def table(path, seed, shots):
    random, lines = np.random.default_rng(seed), ["shot,time,x0:a,x0:b,x0:c,y:a,y:b,y:c"]
    for shot, start in enumerate(random.uniform(-1, 1, (shots, 3))):
        readings = truth(start).T + np.array([0, 0, 0.05]) + random.normal(0, 1e-3, (len(TIMES), 3))
        given = ["?" if shot == 20 else start[0], *start[1:]]
        lines += [
            ",".join(map(str, [shot, t, *given, *y])) for t, y in zip(TIMES, readings, strict=True)
        ]
    path.write_text("\n".join(lines))
    return path


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    shots = table(folder / "shots.csv", 1, 24)
    run = labnet.import_table(labnet.Campaign.from_toml(CAMPAIGN), shots, folder / "run.labnet")
    return run, labnet.identify(run)


def exported(fitted, path):
    labnet.export(fitted[0], path, fitted[1])
    return path


def test_the_script_is_the_same_model(fitted, tmp_path):
    model = runpy.run_path(str(exported(fitted, tmp_path / "model.py")), run_name="__main__")
    x = np.linspace(-4, 4, 41)  # past the knots too
    for name, edge in fitted[1].edges.items():
        assert model["EDGES"][name](x, {"c": 0.4}) == pytest.approx(edge(x, {"c": 0.4}), abs=1e-9)
    states = model["simulate"]([0.5, -0.4, 0.3], TIMES)
    np.testing.assert_allclose([states[n] for n in "abc"], truth([0.5, -0.4, 0.3]), atol=3e-3)
    assert model["RIG"]["sensors.c.offset"] == pytest.approx(0.05, abs=1e-3)


def test_arrays_and_json_hold_curves_and_no_spline_coefficient(fitted, tmp_path):
    with np.load(exported(fitted, tmp_path / "a.npz")) as arrays:
        assert list(arrays["term"]) == ["x", "x*x[c]", "k", "g"]
        assert arrays["value"] == pytest.approx([0.8, 0.3, -0.7, 2], abs=3e-3)
        assert arrays["covariance"].shape == (4, 4)
        at = arrays["curve"] == 1 + list(arrays["curves"]).index("a -> b")
        x = arrays["curve_x"][at]
        assert np.median(np.abs(arrays["curve_value"][at] - np.sin(1.5 * x))) < 2e-3
        assert np.argwhere(np.isfinite(arrays["initial_value"])).tolist() == [[20, 0]]
    document = json.loads(exported(fitted, tmp_path / "a.json").read_text())
    assert len(document["unknowns"]) == len(document["covariance"]) == 4
    assert "sine" in [match["family"] for match in document["formulas"]["a -> b"]]
    again = labnet.import_table(
        fitted[0].campaign, exported(fitted, tmp_path / "a.mat"), tmp_path / "b.labnet"
    )
    assert again.count == 24


@pytest.mark.parametrize("suffix", ["html", "tex"])
def test_documents(fitted, tmp_path, suffix):
    text = exported(fitted, tmp_path / f"a.{suffix}").read_text()
    for part in ("f(0.5)", "sensors.c.offset", "node a in shot 21", "tanh", "loses what"):
        assert part in text
    assert "spline[" not in text


def test_prediction(fitted, tmp_path):
    score = labnet.predict(fitted[0], table(tmp_path / "other.csv", 2, 4), result=fitted[1])
    assert score.rmse < 2e-3


def test_the_target_bounds_a_curve(fitted):
    edge = fitted[1].edges["a -> b"]
    errors = edge.stderr(np.linspace(*edge.seen, 101))
    others = [fitted[1].parameters["k"], *fitted[1].edges["b -> c"].terms.values()]
    expected = max(np.sqrt(np.mean(errors**2)), *(found.stderr for found in others))
    assert largest_error(fitted[1]) == pytest.approx(expected)


def test_refitting_with_a_formula(fitted):
    run, result = fitted
    campaign = labnet.use_formulas(run.campaign, result, {"a->b": "sine"})
    again = labnet.identify(run, campaign=campaign)
    assert abs(again.parameters["k1"].value) == pytest.approx(1.5, abs=0.01)
    assert not again.network.splines and not again.warnings
    with pytest.raises(labnet.InputError, match="Choose one of 1"):
        labnet.use_formulas(run.campaign, result, {"a -> b": 7})
