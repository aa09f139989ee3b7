"""A campaign over a grid of settings and seeds, with one run each and one summary table."""

import hashlib
import itertools
import json
import math
import re
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, Future, as_completed
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labnet.acquisition.job import require_method
from labnet.acquisition.results import identify
from labnet.acquisition.scheduler import Scheduler
from labnet.acquisition.session import Prompt
from labnet.api.truth import coefficient_error, function_error, has_truth
from labnet.campaign import Calibration, Campaign
from labnet.campaign.given import File, as_calibration, as_campaign
from labnet.campaign.keys import dotted, plain
from labnet.campaign.text import cannot_write, replacing
from labnet.errors import InputError, LabnetError
from labnet.formats.exports.summary import rig_values
from labnet.formats.table.writer import text_cell
from labnet.identification.curves import curve_stderr, largest_error, ranges_of_interest
from labnet.identification.result import Method

Row = dict[str, Any]

MAX_MEMBERS = 100_000
SUMMARY = "summary.csv"
_OUTCOME = ("status", "shots", "rms_error", "largest_stderr", "run", "message")
_REWRITE_EVERY = 5.0  # seconds


@dataclass(frozen=True)
class _Member:
    """All that a worker needs, and small to pickle."""

    campaign: Campaign
    path: Path
    emulate: bool
    calibration: Calibration | None
    method: Method
    select: bool

    @property
    def needs_hardware(self) -> bool:
        drivers = {device.driver for device in self.campaign.devices.values()}
        return self.emulate or bool(drivers - {"simulated"})


def sweep(
    campaign: Campaign | File,
    folder: File,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: Iterable[int] | None = None,
    executor: Executor | None = None,
    emulate: bool = False,
    calibration: Calibration | File | None = None,
    method: Method = "trajectory",
    select: bool = False,
    on_member: Callable[[Row], object] | None = None,
    prompt: Prompt | None = None,
) -> list[Row]:
    """Run every combination of the grid's values and the seeds, and return a row for each.

    The folder gets the runs and summary.csv. A member that fails gets a row that says why, and a
    second call goes on from what the folder holds. Simulated members run on the executor, whose
    workers must see the folder, and those with devices run here in turn.
    """
    require_method(method, select)
    base = as_campaign(campaign)
    folder, calibration = Path(folder).absolute(), as_calibration(calibration)
    points = _points({**(grid or {}), **({} if seeds is None else {"seed": seeds})}, base.seed)
    rows: list[Row] = [point | dict.fromkeys(_OUTCOME) | {"status": "pending"} for point in points]
    members: dict[int, _Member] = {}
    for at, point in enumerate(points):
        try:
            varied = base.with_settings(point)
        except InputError as error:
            rows[at] |= {"status": "failed", "message": str(error)}
            continue
        path = folder / _file_name(point, varied, emulate, calibration)
        members[at] = _Member(varied, path, emulate, calibration, method, select)
    if not members:
        raise InputError(rows[0]["message"])
    if len({member.path for member in members.values()}) < len(members):
        raise InputError("Two members of the sweep are the same. Give each value and seed once.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    futures: dict[Future[Row], int] = {}
    next_write = 0.0

    def record(at: int, outcome: Row) -> None:
        nonlocal next_write
        rows[at] |= outcome
        if time.monotonic() >= next_write:
            with suppress(LabnetError):  # a spreadsheet may have it open for now
                _write_summary(folder / SUMMARY, rows)
            next_write = time.monotonic() + _REWRITE_EVERY
        if on_member:
            on_member(rows[at])

    try:
        for at in range(len(rows)):
            if at not in members:
                record(at, {})
            elif executor and not members[at].needs_hardware:
                futures[executor.submit(_run_member, members[at])] = at
            else:
                record(at, _run_member(members[at], prompt))
        for future in as_completed(futures):
            record(futures[future], _outcome_of(future))
    finally:
        for future in futures:
            future.cancel()
        _write_summary(folder / SUMMARY, rows)
    return rows


def _points(grid: Mapping[str, Iterable[Any]], seed: int) -> list[Row]:
    axes = {}
    for key, values in grid.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes[key] = plain(list(itertools.islice(values, MAX_MEMBERS + 1))) if is_list else []
        if not axes[key]:
            raise InputError(f"The sweep needs a list of values for {key}, such as [1, 2].")
    axes["seed"] = axes.pop("seed", [seed])  # it varies fastest
    if math.prod(map(len, axes.values())) > MAX_MEMBERS:
        raise InputError(f"The sweep has over {MAX_MEMBERS:,} members. Use fewer values or seeds.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _file_name(
    point: Row, campaign: Campaign, emulate: bool, calibration: Calibration | None
) -> str:
    """Named by all that decides the shots, so that a changed campaign never reuses an old run."""
    settings = campaign.model_dump(mode="json")
    for device in settings["devices"].values():
        del device["address"]  # ports change, and resuming checks the devices' identities
    identity = json.dumps([settings, emulate, calibration and calibration.to_toml()])
    words = "_".join(f"{key.rpartition('.')[2]}-{value}" for key, value in point.items())
    digest = hashlib.sha256(identity.encode()).hexdigest()[:10]
    return f"{re.sub(r'[^A-Za-z0-9._-]+', '', words)[:80]}_{digest}.labnet"


def _run_member(member: _Member, prompt: Prompt | None = None) -> Row:
    campaign, path = member.campaign, member.path
    try:
        if path.exists():
            addresses = {
                dotted("devices", name, "address"): device.address
                for name, device in campaign.devices.items()
            }
            scheduler = Scheduler.reopen(path, settings=addresses, prompt=prompt, identify=False)
        else:
            scheduler = Scheduler.new(
                campaign,
                path,
                emulate=member.emulate,
                calibration=member.calibration,
                prompt=prompt,
                identify=False,
            )
        run = scheduler.run()
        if scheduler.state == "stopped":  # at a prompt
            raise KeyboardInterrupt
        result = identify(run, method=member.method, select=member.select)
        is_scored = run.rig_kind != "real" and has_truth(campaign)
        error = coefficient_error(campaign, result) if is_scored else None
        scores = {"function_error": function_error(campaign, result)} if is_scored else {}
    except Exception as failure:
        return _failed(failure) | {"run": path.name if path.exists() else None}
    row: Row = {
        "status": "finished" if result.converged else "not converged",
        "shots": result.shots,
        "rms_error": error,
        "largest_stderr": largest_error(result, campaign),
        "run": path.name,
        "message": " ".join(result.warnings),
    }
    terms = {
        f"{name}: {t}": e for name, edge in result.edges.items() for t, e in edge.terms.items()
    }
    for name, (value, stderr) in (terms | result.parameters | rig_values(result)).items():
        row |= {f"{name} value": value, f"{name} stderr": stderr}
    ranges = ranges_of_interest(result, campaign)
    for name in result.network.splines:
        row[f"{name}: spline stderr"] = curve_stderr(result.edges[name], ranges)
    return row | scores


def _outcome_of(future: Future[Row]) -> Row:
    try:
        return future.result()
    except Exception as failure:  # the worker died
        return _failed(failure)


def _failed(failure: Exception) -> Row:
    cause = str(failure) if isinstance(failure, LabnetError) else repr(failure)
    return {"status": "failed", "message": cause}


def _write_summary(path: Path, rows: list[Row]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, int | float):
            return repr(value)
        return text_cell(json.dumps(value) if isinstance(value, list | dict) else value or "")

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in rows)]
    text = "".join(",".join(map(cell, line)) + "\n" for line in lines)
    with replacing(path) as file:
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
