"""The run file's tables, and how shots and plans become their rows."""

import json
import math
import sqlite3
import zlib
from collections.abc import Mapping

import numpy as np

from labnet.model.shot import Floats, HeldInput, Pulse, Shot, ShotKind, ShotPlan, Trace

APPLICATION_ID = int.from_bytes(b"lnet")
VERSION = 1

TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE plans (number INTEGER PRIMARY KEY, plan TEXT NOT NULL);
CREATE TABLE estimates (shots INTEGER PRIMARY KEY, coefficients BLOB NOT NULL);
CREATE TABLE shots (
    kind TEXT NOT NULL,
    number INTEGER NOT NULL,
    time REAL NOT NULL,
    seconds REAL NOT NULL,
    repeats INTEGER,
    follows INTEGER,
    checksum INTEGER NOT NULL,
    header TEXT NOT NULL,
    samples BLOB NOT NULL,
    PRIMARY KEY (kind, number)
);
CREATE TABLE log (time REAL NOT NULL, level TEXT NOT NULL, message TEXT NOT NULL);
CREATE TABLE warnings (message TEXT PRIMARY KEY);
"""


def pack(*arrays: Floats) -> bytes:
    return b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)


def unpack(blob: bytes) -> Floats:
    return np.frombuffer(blob, "<f8").astype(float)


def encode_shot(shot: Shot) -> tuple[int, str, bytes]:
    """The checksum, header and samples: times then values, for each trace and then each input."""
    header = json.dumps(
        {
            "stage": None if shot.stage is None else int(shot.stage),
            "pulses": {
                node: [None if math.isnan(x) else float(x) for x in (p.area, p.start, p.width)]
                for node, p in shot.pulses.items()
            },
            "traces": [
                {
                    "node": node,
                    "count": len(trace.times),
                    "aperture": float(trace.aperture),
                    "flags": {why: np.asarray(at).tolist() for why, at in trace.flags.items()},
                }
                for node, trace in shot.traces.items()
            ],
            "inputs": [{"node": n, "count": len(held.times)} for n, held in shot.inputs.items()],
        }
    )
    pairs = [(trace.times, trace.values) for trace in shot.traces.values()]
    pairs += [(held.times, held.levels) for held in shot.inputs.values()]
    if any(np.shape(times) != np.shape(values) for times, values in pairs):
        raise ValueError(f"shot {shot.index + 1} does not have one time for each value")
    samples = pack(*(array for pair in pairs for array in pair))
    return _checksum(header, samples), header, samples


def decode_shot(kind: ShotKind, number: int, checksum: int, header: str, samples: bytes) -> Shot:
    # SQLite does not notice a flipped bit inside a value.
    if (type(header), type(samples)) != (str, bytes) or _checksum(header, samples) != checksum:
        raise sqlite3.DatabaseError(f"shot {number + 1} fails its checksum")
    parts, numbers, used = json.loads(header), unpack(samples), 0

    def take(count: int) -> tuple[Floats, Floats]:
        nonlocal used
        start, used = used, used + 2 * count
        return numbers[start : start + count], numbers[start + count : used]

    pulses = {
        node: Pulse(*(math.nan if x is None else x for x in pulse))
        for node, pulse in parts["pulses"].items()
    }
    traces = {
        part["node"]: Trace(
            *take(part["count"]),
            part["aperture"],
            {why: np.array(at, np.intp) for why, at in part["flags"].items()},
        )
        for part in parts["traces"]
    }
    inputs = {part["node"]: HeldInput(*take(part["count"])) for part in parts["inputs"]}
    return Shot(number, pulses, traces, inputs, parts["stage"], kind)


def encode_plan(plan: ShotPlan) -> str:
    def plain(commands: Mapping[str, float]) -> dict[str, float]:
        return {str(node): float(size) for node, size in commands.items()}

    stage = None if plan.stage is None else int(plan.stage)
    return json.dumps(
        {"impulses": plain(plan.impulses), "steps": plain(plan.steps), "stage": stage}
    )


def decode_plan(text: str) -> ShotPlan:
    return ShotPlan(**json.loads(text))


def _checksum(header: str, samples: bytes) -> int:
    return zlib.crc32(samples, zlib.crc32(header.encode()))
