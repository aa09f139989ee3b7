"""The shots and the fit as plain arrays, for NumPy and MATLAB. Names are data, never keys."""

from typing import IO, Any

import numpy as np

from labnet.formats.columns.meanings import OF_SENSOR, SETTINGS, Column
from labnet.formats.exports.summary import warnings_of
from labnet.formats.table.writer import setting, shot_rows
from labnet.identification.result import Result
from labnet.storage.run import Run


def write_arrays(file: IO[bytes], suffix: str, run: Run, result: Result | None) -> None:
    arrays = _shots(run) | (_fit(result) if result else {})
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
    network = result.network
    terms = [(edge.name, term.text) for edge in network.edges for term in edge.terms]
    terms += [("", name) for name in network.parameters]
    return {
        "method": result.method,
        "converged": result.converged,
        "warnings": warnings_of(result),
        "edge": [edge for edge, _ in terms],
        "term": [term for _, term in terms],
        "value": result.values,
        "stderr": np.array([found.stderr for found in result.estimates]),
        "covariance": result.covariance,
        "noise": np.array([result.noise.get(node, np.nan) for node in network.measured]),
    }
