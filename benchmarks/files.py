"""Speed and memory of importing and writing tables, beside NumPy's reader of bare numbers."""

import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.columns.options import Options
from labnet.formats.table.reader import read_table
from labnet.formats.table.writer import write_table
from labnet.model.shot import Pulse, Shot, Trace

CAMPAIGN = Campaign(network={"edges": ["1 -> 2", "2 -> 3"], "dictionary": ["x"]})


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def command_seconds(*words):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "labnet.cli", *words], check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def shots_table(folder, rows, rng):
    times, table = np.arange(1000) * 0.01, folder / "table.csv"
    shots = [
        Shot(n, {node: Pulse(rng.random()) for node in "12"}, {"3": Trace(times, rng.random(1000))})
        for n in range(rows // 1000)
    ]
    with table.open("wb") as file:
        writing = seconds(lambda: write_table(file, CAMPAIGN, lambda: shots))
    reading = seconds(lambda: read_table(table, CAMPAIGN))
    bare = seconds(lambda: np.loadtxt(table, delimiter=",", skiprows=1))
    (campaign := folder / "campaign.toml").write_text(CAMPAIGN.to_toml())
    whole = command_seconds("import", campaign, table, "--out", folder / "run.labnet")
    print(f"Table of {rows:,} rows, {table.stat().st_size / 1e6:.0f} MB, in CPU seconds:")
    print(f"  write {writing:.1f}, read {reading:.1f} ({reading / bare:.1f} x numpy.loadtxt)")
    print(f"  the whole of labnet import {whole:.1f}")
    tracemalloc.start()
    read_table(table, CAMPAIGN)
    print(f"  reading holds at most {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
    tracemalloc.stop()


def recordings(folder, rows, rng):
    path, values = folder / "recording.csv", [f"{value:.7e}" for value in rng.random(rows)]
    clock = np.datetime64("2026-03-02T23:00") + np.arange(rows) * np.timedelta64(10, "ms")
    for name, pattern, times in (
        ("seconds", "{:.7e},{}\n", np.arange(rows) * 1e-6),
        ("dates", "{},{}\n", clock.astype(str)),
        ("quoted dates", '"{}",{}\n', clock.astype(str)),
    ):
        path.write_text("Time,CH1 (V)\n" + "".join(map(pattern.format, times.tolist(), values)))
        took = seconds(lambda: read_table(path, CAMPAIGN, Options(x0={"1": 1})))
        print(f"Recording of as many, timed in {name}: read {took:.1f}")


def large_workbook(folder):
    path = folder / "large.xlsx"
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet1.xml", "w") as sheet,
    ):
        for _ in range(1024):
            sheet.write(bytes(1 << 20))
    start = time.process_time()
    try:
        read_table(path, CAMPAIGN)
    except InputError:
        print(f"A workbook that unpacks to 1 GB: refused in {time.process_time() - start:.3f}")


def main(rows=1_000_000):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        shots_table(Path(folder), rows, rng)
        recordings(Path(folder), rows, rng)
        large_workbook(Path(folder))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
