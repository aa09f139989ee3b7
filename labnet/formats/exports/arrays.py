"""The shots and the fit as plain arrays, for NumPy and MATLAB. Names are data, never keys."""

from typing import IO, Any

import numpy as np

from labnet.formats.columns.meanings import OF_SENSOR, SETTINGS, Column
from labnet.formats.exports.summary import rig_values, warnings_of
from labnet.formats.table.writer import setting, shot_rows
from labnet.identification.result import Result
from labnet.model.reported import written
from labnet.storage.run import Run


def write_arrays(file: IO[bytes], suffix: str, run: Run, result: Result | None) -> None:
    arrays = _shots(run) | (_fit(result) | _curves(result) | _own(run, result) if result else {})
    text_type = str if suffix == ".npz" else object  # no pickles in one, cell arrays in the other
    for name, value in arrays.items():
        if isinstance(value, list):
            arrays[name] = np.array(value, dtype=text_type)
    if suffix == ".npz":
        np.savez_compressed(file, **arrays)
    else:
        from scipy.io import savemat

        savemat(file, arrays, do_compression=True, oned_as="column")


def _shots(run: Run) -> dict[str, Any]:
    """Lists hold text; everything else is an array or a scalar."""
    network, shots = run.campaign.model, run.shots()
    driven = [node for node in network.nodes if any(node in shot.inputs for shot in shots)]
    dosed = [node for node in network.nodes if any(node in shot.doses for shot in shots)]
    by_row = {"y": network.measured, "u": driven, "dose": dosed, "duration": dosed}
    if any(trace.sd is not None for shot in shots for trace in shot.traces.values()):
        by_row["sd"] = network.measured
    columns = [Column(kind, node) for kind, nodes in by_row.items() for node in nodes]
    codes = {"": 0}
    blocks = [np.zeros((3 + len(columns), 0))]
    for shot in shots:
        times, series, flags = shot_rows(shot)
        blocks.append(np.empty((3 + len(columns), len(times))))
        flagged = [codes.setdefault(flag, len(codes)) for flag in flags]
        cells = [series[c] if c in series else setting(shot, c) for c in columns]
        for row, values in enumerate([shot.index + 1, times, flagged, *cells]):
            blocks[-1][row] = values
    table = np.concatenate(blocks, axis=1)
    kinds = np.array([column.kind for column in columns])
    by_shot = {
        kind: np.reshape(
            [setting(shot, Column(kind, node)) for shot in shots for node in nodes],
            (len(shots), len(nodes)),
        )
        for kind in SETTINGS
        for nodes in [network.measured if kind in OF_SENSOR else network.nodes]
    }
    return by_shot | {
        "campaign": run.campaign.to_toml(),
        "nodes": list(network.nodes),
        "measured": list(network.measured),
        "driven": driven,
        "shot": table[0].astype(np.int64),
        "time": table[1],
        "flag": table[2].astype(np.int64),
        "flags": list(codes)[1:],
        "dosed": dosed,
        **{kind: table[3:][kinds == kind].T for kind in by_row},
    }


def _fit(result: Result) -> dict[str, Any]:
    network, at, rig = result.network, written(result.network), rig_values(result)
    terms = [(edge.name, term.text) for edge in network.edges for term in edge.terms]
    terms += [("", name) for name in network.parameters]
    return {
        "method": result.method,
        "converged": result.converged,
        "warnings": warnings_of(result),
        "edge": [terms[column][0] for column in at],
        "term": [terms[column][1] for column in at],
        "value": result.values[at],
        "stderr": np.array([found.stderr for found in result.estimates])[at],
        "covariance": result.covariance[np.ix_(at, at)],
        "noise": np.array([result.noise.get(node, np.nan) for node in network.measured]),
        "functions": [f"{name}: {edge}" for name, edge in result.edges.items()],
        "flows": [edge.name for edge in network.edges if edge.is_flow],
        "rig": list(rig),
        "rig_value": np.array([found.value for found in rig.values()]),
        "rig_stderr": np.array([found.stderr for found in rig.values()]),
    }


def _curves(result: Result) -> dict[str, Any]:
    """One after the other, as the shots are."""
    curves = {name: curve for name, edge in result.edges.items() if (curve := edge.curve())}
    x, value, stderr = np.hstack([np.zeros((3, 0)), *curves.values()])
    lengths = [len(curve[0]) for curve in curves.values()]
    return {
        "curves": list(curves),
        "curve": np.repeat(np.arange(1, len(curves) + 1), lengths),
        "curve_x": x,
        "curve_value": value,
        "curve_stderr": stderr,
    }


def _own(run: Run, result: Result) -> dict[str, Any]:
    """The fitted initial states and lags, in the shape of `x0`, and NaN where they were given."""
    arrays, nodes = dict[str, Any](), run.campaign.model.nodes
    for name, by_shot in (("initial", result.initial_states), ("lag", result.lags)):
        if by_shot:
            rows = [by_shot.get(shot.index, {}) for shot in run.shots()]
            found = np.array([[row.get(node, (np.nan, np.nan)) for node in nodes] for row in rows])
            arrays |= {f"{name}_value": found[..., 0], f"{name}_stderr": found[..., 1]}
    return arrays
