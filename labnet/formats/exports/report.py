"""One self-contained HTML page about a run and its result. It holds no script."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from html import escape
from itertools import islice

import numpy as np

from labnet.errors import InputError
from labnet.formats.exports.diagram import diagram
from labnet.formats.exports.plots import Fitted, edge_plot, residual_plot
from labnet.formats.exports.summary import (
    figures_of,
    origin_of,
    own_values,
    spline_table,
    title_of,
    warnings_of,
)
from labnet.identification.noise_source import noise_lines
from labnet.identification.prediction import as_fitted, predict_shots
from labnet.identification.result import Estimate, Result
from labnet.identification.splines.formulas import Match, advice, formulas
from labnet.model.formulas.expression import Expression
from labnet.storage.run import Run

_MOST_PLOTS = 100  # of edges, and again of sensors
_MOST_SHOTS = 400
_MOST_LOG_LINES = 200
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dbe1 }
h3 { margin: 0 0 .3rem } .note { color: #56616c }
.warnings { background: #fff4e0; border-left: 4px solid #d55e00; padding: .6rem 1rem .6rem 2rem }
.edge-result { display: grid; grid-template-columns: repeat(auto-fit, minmax(20rem, 1fr));
  gap: 1.5rem; margin: 1.5rem 0; break-inside: avoid }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0 }
th, td { text-align: left; padding: .15rem 1.2rem .15rem 0; vertical-align: top;
  overflow-wrap: break-word }
th { border-bottom: 1px solid #d5dbe1 } .figures tr > :nth-last-child(-n+2) { text-align: right }
pre { background: #f3f5f7; padding: .6rem .8rem; white-space: pre-wrap; font-size: 13px }
img, svg { max-width: 100%; height: auto } svg { display: block; margin: auto }
svg .edge { fill: none; stroke: #56616c; stroke-width: 1.4 } svg marker { fill: #56616c }
svg rect { fill: #fff; stroke: #0072b2; stroke-width: 1.6 } svg .measured rect { fill: #0072b2 }
svg text { text-anchor: middle; dominant-baseline: central; font: 14px monospace }
svg .measured text { fill: #fff }
"""


def html_report(run: Run, result: Result) -> str:
    title = escape(title_of(run))
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in warnings_of(result))
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy"',
        " content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        _note(origin_of(run, result)),
        "<h2>Warnings</h2>",
        f'<ul class="warnings">{warnings}</ul>' if warnings else "<p>None.</p>",
        _table(("Check", "Outcome", "Detail"), result.checks),
        _table(
            ("The noise that was found",), [(line,) for line in noise_lines(result.noise_model)]
        ),
        "<h2>Network</h2>",
        diagram(result.network),
        _note("Filled nodes are measured. An edge adds f(x), of its tail, to its head's rate."),
        "<h2>Equations</h2>",
        *_equations(run, result),
        "<h2>Residuals</h2>",
        *_residuals(run, result),
        "<h2>Calibration</h2>",
        *_calibration(run, result),
        "<h2>Provenance</h2>",
        *_provenance(run),
        "</body>\n</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "text") -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    body = "\n".join(row(cells, "td") for cells in rows)
    return body and f'<table class="{style}">{row(header, "th")}\n{body}</table>'


def _estimates(what: str, estimates: dict[str, Estimate]) -> str:
    rows = [(name, *figures_of(found)) for name, found in estimates.items()]
    return _table((what, "Value", "Standard error"), rows, "figures")


def _folded(summary: str, html: str) -> str:
    return html and f"<details><summary>{summary}</summary>{html}</details>"


def _named(run: Run, node: str) -> str:
    unit = run.campaign.network.units.get(node)
    return f"node {node} ({unit})" if unit else f"node {node}"


def _equations(run: Run, result: Result) -> Iterator[str]:
    truth: dict[str, Expression] = {}
    if run.rig_kind in ("simulated", "emulated"):
        with suppress(InputError):
            truth = run.campaign.truth()
    offered = formulas(result)
    for number, (name, edge) in enumerate(result.edges.items()):
        yield f'<section class="edge-result"><div><h3>{escape(name)}</h3>'
        yield f"<pre>f(x) = {escape(str(edge))}</pre>"
        yield _estimates("Term", edge.terms)
        yield _estimates("At", spline_table(edge))
        about = f"x is {_named(run, edge.edge.tail)}"
        if edge.seen:
            about += f", seen from {edge.seen[0]:.3g} to {edge.seen[1]:.3g}"
        if edge.edge.is_flow:
            about += f". It is a flow: node {edge.edge.tail} loses what node {edge.edge.head} gains"
        if others := ", ".join(_named(run, node) for node in edge.edge.inputs[1:]):
            about += f". Each curve holds {others} at the state in its legend"
            about += ", and the table at 0" * bool(edge.edge.spline)
        if name in truth:
            about += f". The simulation's truth is {truth[name].text}"
        yield f"{_note(about + '.')}</div>"
        if edge.seen and 0 < edge.seen[1] - edge.seen[0] < math.inf and number < _MOST_PLOTS:
            image = edge_plot(edge, edge.seen, truth.get(name))
            yield f'<img alt="{escape(name)}, with its 95% band" src="{image}">'
        yield "</section>"
        if name in offered:
            yield from _formulas(run, name, offered[name])
    yield _estimates("Parameter", result.parameters)
    for title, estimates in own_values(result).items():
        yield _folded(f"{title}s, as fitted", _estimates(title, estimates))
    if len(result.network.edges) > _MOST_PLOTS:
        yield _note(f"Only the first {_MOST_PLOTS} edges are plotted.")


def _formulas(run: Run, edge: str, found: list[Match]) -> Iterator[str]:
    rows = [(number, each.family, each, each.quality) for number, each in enumerate(found, 1)]
    yield _table(("", "Family", "Formula near this curve", "Fit"), rows)
    command = f'labnet identify {run.path.name} --formula "{edge}=1"'
    yield _note(advice(found) or f"To refit with the first: {command}")


def _residuals(run: Run, result: Result) -> Iterator[str]:
    excluded, count = run.excluded, min(result.shots, run.count)
    fitted_shots = (shot for shot in run.iter_shots() if shot.index not in excluded)
    shots = list(islice(fitted_shots, 0, count, 1 + (count - 1) // _MOST_SHOTS or 1))
    if len(shots) < count:
        yield _note(f"From {len(shots)} of the {count:,} shots, evenly spread.")
    fitted = defaultdict(list)
    shots = [as_fitted(result, shot) for shot in shots]
    for shot, predicted in zip(shots, predict_shots(result, shots, with_scatter=True), strict=True):
        for node in shot.traces.keys() & predicted.keys():
            trace = shot.traces[node]
            used = trace.usable & np.isfinite(predicted[node])
            if used.any():
                fitted[node].append(
                    Fitted(trace.times[used], trace.values[used], predicted[node][used])
                )
    for number, node in enumerate(node for node in result.network.measured if node in fitted):
        residuals = np.concatenate([part.values - part.predicted for part in fitted[node]])
        rms = np.sqrt(np.mean(residuals**2))
        about = f"{len(residuals):,} fitted samples, with a root mean square of {rms:.3g}."
        if node in result.noise:
            about += f" The fit puts the noise at {result.noise[node]:.3g}."
        yield f"<h3>At {escape(_named(run, node))}</h3>{_note(about)}"
        if number < _MOST_PLOTS:
            yield f'<img alt="Residuals at {escape(node)}" src="{residual_plot(fitted[node])}">'


def _calibration(run: Run, result: Result) -> Iterator[str]:
    if not run.calibration and not result.rig:
        yield "<p>None: the fit takes the rig as ideal.</p>"
    used = {f"{name.kind} at node {name.node}": found for name, found in result.rig.items()}
    yield _estimates("The rig, as the fit models it", used)
    if run.calibration:
        yield _folded("The calibration file", f"<pre>{escape(run.calibration.to_toml())}</pre>")


def _provenance(run: Run) -> Iterator[str]:
    facts = {"run": run.path.name, "status": run.status, "rig": run.rig_kind}
    yield _table(("Item", "Value"), (facts | {"seed": run.campaign.seed} | run.provenance).items())
    yield _table(("Device", "Identity"), run.identities.items())
    marks = [(f"{mark.time:%Y-%m-%d %H:%M}", mark) for mark in run.marks()]
    yield _table(("Time (UTC)", "The operator's marks"), marks)
    yield _folded("The campaign", f"<pre>{escape(run.campaign.to_toml())}</pre>")
    log = [(f"{time:%Y-%m-%d %H:%M:%S}", *rest) for time, *rest in run.log()]
    title = "The log" if len(log) <= _MOST_LOG_LINES else f"The log's last {_MOST_LOG_LINES} lines"
    yield _folded(title, _table(("Time (UTC)", "Level", "Message"), log[-_MOST_LOG_LINES:]))
