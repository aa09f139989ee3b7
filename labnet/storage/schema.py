"""The run file's tables, and how shots and plans become their rows."""

import base64
import json
import math
import sqlite3
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labnet.model.shot import Floats, HeldInput, Pulse, Shot, ShotKind, ShotPlan, Trace

APPLICATION_ID = int.from_bytes(b"lnet")
VERSION = 2
# A file says 1 until it holds what a reader of version 1 would overlook, and so fit wrongly.
NEEDS_VERSION_2 = "PRAGMA user_version = 2"
LAST_DATE = 4e9  # Unix time, in 2096: anything later is damage

TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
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
# Made with the first mark.
MARKS = """CREATE TABLE IF NOT EXISTS marks (
    time REAL NOT NULL, action TEXT NOT NULL, shots TEXT NOT NULL, note TEXT NOT NULL
)"""

SET = "INSERT OR REPLACE INTO meta VALUES (?, ?)"
WARN = "INSERT OR IGNORE INTO warnings VALUES (?)"
LOG = "INSERT INTO log VALUES (?, ?, ?)"
SHOTS = "SELECT kind, number, checksum, header, samples FROM shots"

DEFAULTS: dict[str, Any] = {"design": None, "ending": None, "method": "trajectory", "select": False}
# Entries of `meta` that a file may lack, and what that means.
OPTIONAL: dict[str, Any] = {
    "lost": [],
    "settling": 0.0,
    "sources": [],
    "noise": {"shots": 0, "sources": []},
}
# What reading a damaged row raises.
MALFORMED = (sqlite3.Error, ValueError, TypeError, LookupError, AttributeError, OverflowError)
_CHANGING = ("status", "total", "design", "ending")


def encode_meta(entries: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A new file's rows, with a spare copy of those that never change and that every fit needs."""
    texts = {key: json.dumps(value) for key, value in entries.items()}
    fixed = json.dumps({key: text for key, text in texts.items() if key not in _CHANGING})
    spare = base64.b64encode(zlib.compress(fixed.encode())).decode()
    return [*texts.items(), ("spare", json.dumps(spare))]


def repairs(stored: Mapping[str, str]) -> dict[str, str]:
    """The spare copy of each entry that is missing or has a flipped bit."""
    try:
        spare = json.loads(zlib.decompress(base64.b64decode(stored["spare"])))
    except (KeyError, ValueError, zlib.error):  # zlib checks a sum of its own
        return {}

    def is_spoilt(text: str, right: str) -> bool:
        flips = sum((ord(a) ^ ord(b)).bit_count() for a, b in zip(text, right, strict=False))
        return not text.isascii() or not text or (len(text) == len(right) and flips == 1)

    return {key: right for key, right in spare.items() if is_spoilt(stored.get(key, ""), right)}


def pack(*arrays: Floats) -> bytes:
    return b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)


def unpack(blob: bytes) -> Floats:
    return np.frombuffer(blob, "<f8").astype(float)


def encode_shot(shot: Shot) -> tuple[int, str, bytes]:
    """The checksum, header and samples: times then values, for each trace and then each input.

    Last come the standard deviations of the traces that have them.
    """
    deviations = {node: trace.sd for node, trace in shot.traces.items() if trace.sd is not None}
    doses = {node: list(map(_encode_pulse, some)) for node, some in shot.doses.items()}
    header = json.dumps(
        {
            "stage": None if shot.stage is None else int(shot.stage),
            "pulses": {node: _encode_pulse(pulse) for node, pulse in shot.pulses.items()},
            "traces": [
                {
                    "node": node,
                    "count": len(trace.times),
                    "aperture": float(trace.aperture),
                    "flags": {why: np.asarray(at).tolist() for why, at in trace.flags.items()},
                    **_jitter(trace),
                }
                for node, trace in shot.traces.items()
            ],
            "inputs": [
                {"node": n, "count": len(held.times), **_jitter(held)}
                for n, held in shot.inputs.items()
            ],
            **({"doses": doses} if doses else {}),
            **({"sd": list(deviations)} if deviations else {}),
        }
    )
    pairs = [(trace.times, trace.values) for trace in shot.traces.values()]
    pairs += [(held.times, held.levels) for held in shot.inputs.values()]
    checked = [*pairs, *((shot.traces[node].times, sd) for node, sd in deviations.items())]
    if any(np.shape(times) != np.shape(values) for times, values in checked):
        raise ValueError(f"shot {shot.index + 1} does not have one time for each value")
    samples = pack(*(array for pair in pairs for array in pair), *deviations.values())
    return _checksum(header, samples), header, samples


def decode_shot(kind: ShotKind, number: int, checksum: int, header: str, samples: bytes) -> Shot:
    # SQLite does not notice a flipped bit inside a value.
    if (type(header), type(samples)) != (str, bytes) or _checksum(header, samples) != checksum:
        raise sqlite3.DatabaseError(f"shot {number + 1} fails its checksum")
    parts, numbers, used = json.loads(header), unpack(samples), 0

    def take(count: int) -> Floats:
        nonlocal used
        start, used = used, used + count
        return numbers[start:used]

    pulses = {node: _decode_pulse(pulse) for node, pulse in parts["pulses"].items()}
    doses = {node: tuple(map(_decode_pulse, some)) for node, some in parts.get("doses", {}).items()}
    traces = {
        part["node"]: Trace(
            take(part["count"]),
            take(part["count"]),
            part["aperture"],
            {why: np.array(at, np.intp) for why, at in part["flags"].items()},
            jitter=part.get("jitter", 0.0),
        )
        for part in parts["traces"]
    }
    inputs = {
        part["node"]: HeldInput(take(part["count"]), take(part["count"]), part.get("jitter", 0.0))
        for part in parts["inputs"]
    }
    for node in parts.get("sd", ()):
        traces[node] = replace(traces[node], sd=take(len(traces[node].times)))
    return Shot(number, pulses, traces, inputs, parts["stage"], kind, doses=doses)


def needs_version_2(shot: Shot) -> bool:
    timed = [*shot.pulses.values(), *shot.traces.values(), *shot.inputs.values()]
    has_sd = any(trace.sd is not None for trace in shot.traces.values())
    return bool(shot.doses) or has_sd or any(map(_jitter, timed))


def _jitter(timed: Any) -> dict[str, float]:
    return {"jitter": float(timed.jitter)} if timed.jitter else {}


def _encode_pulse(pulse: Pulse) -> list[float | None]:
    numbers = [pulse.area, pulse.start, pulse.width] + [pulse.jitter] * bool(pulse.jitter)
    return [None if math.isnan(x) else float(x) for x in numbers]


def _decode_pulse(numbers: list[float | None]) -> Pulse:
    return Pulse(*(math.nan if x is None else x for x in numbers))


def encode_plan(plan: ShotPlan) -> str:
    def plain(commands: Mapping[str, float]) -> dict[str, float]:
        return {str(node): float(size) for node, size in commands.items()}

    stage = None if plan.stage is None else int(plan.stage)
    parts = {"impulses": plain(plan.impulses), "steps": plain(plan.steps), "stage": stage}
    later = {
        "waveforms": _pairs(plan.waveforms),
        "interval": None if plan.interval is None else float(plan.interval),
        "bands": _pairs(plan.bands),
    }
    return json.dumps(parts | {key: part for key, part in later.items() if part not in ({}, None)})


def decode_plan(text: str) -> ShotPlan:
    parts = json.loads(text)
    return ShotPlan(**parts | {key: _pairs(parts.get(key, {})) for key in ("waveforms", "bands")})


def plan_needs_version_2(plan: ShotPlan) -> bool:
    return bool(plan.waveforms or plan.interval or plan.bands)


def _pairs(table: Mapping[str, Any]) -> dict[str, list[tuple[float, float]]]:
    return {str(node): [(float(a), float(b)) for a, b in pairs] for node, pairs in table.items()}


def _checksum(header: str, samples: bytes) -> int:
    return zlib.crc32(samples, zlib.crc32(header.encode()))
