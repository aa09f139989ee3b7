import csv
import json
import re
import runpy
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.io import loadmat

import labnet
from labnet.api.importing import import_table
from labnet.campaign import Campaign
from labnet.cli.app import main
from labnet.errors import InputError
from labnet.formats.exports import export
from labnet.identification.result import Result

SOURCE, SINK = "=1+1", '<script>"""\\$%'
EDGE = f"{SOURCE} -> {SINK}"
NETWORK = {"edges": [EDGE], "dictionary": ["x", "x^2"]}


def write_shots(path, starts, offset=0.0):
    """A source holds its state, so the sink rises at the steady rate 2 x - x^2."""
    noise = np.random.default_rng(1)
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = [
            [shot, t, x, (2 * x - x**2) * t + offset + noise.normal(0, 1e-4)]
            for shot, x in enumerate(starts)
            for t in np.arange(8) / 4
        ]
        csv.writer(file).writerows([["shot", "time", f"x0:{SOURCE}", f"y:{SINK}"], *rows])
    return path


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    table = write_shots(folder / "shots.csv", np.linspace(-1, 1, 6))
    return import_table(Campaign(name=SINK, network=NETWORK), table, folder / "run.labnet")


@pytest.fixture(scope="module")
def result(run):
    return labnet.identify(run)


def test_export_then_import_gives_the_same_fit(examples, tmp_path):
    small = ["experiment.shots=8", "experiment.samples=12"]
    campaign = Campaign.load(examples / "path3-imperfect.toml", overrides=small)
    first = labnet.acquire(campaign, tmp_path / "first.labnet")
    export(first, tmp_path / "first.csv")
    second = import_table(campaign, tmp_path / "first.csv", tmp_path / "second.labnet")
    export(second, tmp_path / "second.csv")
    assert (tmp_path / "first.csv").read_bytes() == (tmp_path / "second.csv").read_bytes()
    np.testing.assert_allclose(*(labnet.identify(r).values for r in (first, second)), atol=1e-12)


def test_arrays(run, result, tmp_path):
    for name in ("a.npz", "a.MAT"):
        export(run, tmp_path / name, result)
    with np.load(tmp_path / "a.npz", allow_pickle=False) as numpy:
        for arrays in (numpy, loadmat(tmp_path / "a.MAT", squeeze_me=True)):
            assert list(arrays["nodes"]) == [SOURCE, SINK] and list(arrays["term"]) == ["x", "x^2"]
            assert arrays["value"] == pytest.approx([2, -1], abs=1e-3)
            x = arrays["x0"][arrays["shot"] - 1, 0]
            assert arrays["y"].ravel() == pytest.approx((2 * x - x**2) * arrays["time"], abs=1e-3)


def test_arrays_hold_the_shots_even_without_a_fit(run, tmp_path):
    def too_few():
        raise InputError("Too few shots.")

    assert "Too few shots." in export(run, tmp_path / "a.npz", too_few)[0]
    with np.load(tmp_path / "a.npz") as arrays:
        assert len(arrays["time"]) == 48 and "value" not in arrays


def test_json(run, result, tmp_path):
    export(run, tmp_path / "a.json", result)
    document = json.loads((tmp_path / "a.json").read_bytes())
    assert document["edges"][EDGE]["x^2"]["value"] == result.values[1]
    assert document["covariance"] == result.covariance.tolist()
    assert Campaign.from_toml(document["campaign"]) == run.campaign


def test_latex(run, result, tmp_path):
    export(run, tmp_path / "a.tex", result)
    text = (tmp_path / "a.tex").read_text(encoding="utf-8")
    assert r'\text{\textless{}script\textgreater{}"""\textbackslash{}\$\%}' in text
    assert re.search(r"& [12]\.\d+\\,x - [01]\.\d+\\,x\^\{2\}", text)


def test_the_script_simulates_alone(run, result, tmp_path):
    export(run, tmp_path / "model.py", result)
    assert "import labnet" not in (tmp_path / "model.py").read_text(encoding="utf-8")
    model = runpy.run_path(tmp_path / "model.py")
    states = model["simulate"]({SOURCE: 0.5}, [0, 2], inputs={SINK: lambda t: t})
    assert states[SINK] == pytest.approx([0, 2 * 0.75 + 2], abs=1e-3)


def test_the_script_has_every_kind_of_term(run, tmp_path):
    terms = ["sqrt(x)", "max(x - k, 0)", "erf(x)/(1 + x^2)", "atan(-x)^3*x", "2^x - 1", "abs(x)"]
    campaign = Campaign(network=NETWORK | {"dictionary": terms, "parameters": {"k": 1}})
    values = np.array([1, -2, 3, 4, 5, 6, 0.25])
    result = Result(
        network=campaign.model, method="trajectory", values=values, covariance=np.eye(7), shots=6
    )
    export(run, tmp_path / "model.py", result)
    x = np.linspace(-2, 2, 9)
    found = runpy.run_path(tmp_path / "model.py")["EDGES"][EDGE](x)
    np.testing.assert_allclose(found, result.edges[EDGE](x))


def test_the_report_is_self_contained_and_names_stay_text(run, result, tmp_path):
    export(run, tmp_path / "a.html", result)
    tags, texts, page = [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = texts.append
    page.feed((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert [found["src"][:11] for _, found in tags if "src" in found] == ["data:image/"] * 2
    sections = {"Warnings", "Network", "Equations", "Residuals", "Calibration", "Provenance"}
    assert {EDGE, SINK, f"f(x) = {result.edges[EDGE]}", *sections} <= set(texts)


def test_a_run_is_never_overwritten(run, tmp_path):
    copy = tmp_path / "copy.csv"
    copy.write_bytes(run.path.read_bytes())
    for source in (run, labnet.Run.open(copy)):
        with pytest.raises(InputError, match="another name"):
            export(source, copy)
    with pytest.raises(InputError, match=r"\.npz"):
        export(run, tmp_path / "a.xlsx")
    assert list(tmp_path.iterdir()) == [copy] and copy.read_bytes() == run.path.read_bytes()


def test_the_commands(run, tmp_path, capsys, monkeypatch):
    def command(words):
        status = main([*words.split(), "--json"])
        return status, json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    run.campaign.save("c.toml")
    write_shots(tmp_path / "other.csv", [0.3, -0.7], offset=0.05)
    assert command(f"export {run.path} --to shots.csv")[0] == 0
    assert command("import c.toml shots.csv --out again.labnet")[1]["samples"] == 48
    assert command("import c.toml shots.csv --out again.labnet")[0] == 2
    status, score = command("predict again.labnet other.csv --warmup 3")
    assert (status, score["samples"]) == (0, 10) and score["rmse"] == pytest.approx(0.05, rel=0.01)
