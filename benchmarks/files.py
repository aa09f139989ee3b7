"""Speed and memory of reading and writing a shots table, beside NumPy's reader of bare numbers."""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from labnet.campaign import Campaign
from labnet.formats.recording.reader import read_recording
from labnet.formats.table.reader import read_table
from labnet.formats.table.writer import write_table
from labnet.model.shot import Pulse, Shot, Trace


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def main(samples=2_000_000):
    campaign = Campaign(network={"edges": ["1 -> 2", "2 -> 3"], "dictionary": ["x"]})
    rng, times = np.random.default_rng(0), np.arange(1000) * 0.01
    shots = [
        Shot(n, {node: Pulse(rng.random()) for node in "12"}, {"3": Trace(times, rng.random(1000))})
        for n in range(samples // 1000)
    ]
    with tempfile.TemporaryDirectory() as folder:
        table, scope = Path(folder, "table.csv"), Path(folder, "scope.csv")
        with table.open("wb") as file:
            writing = seconds(lambda: write_table(file, campaign, lambda: shots))
        reading = seconds(lambda: read_table(table, campaign))
        bare = seconds(lambda: np.loadtxt(table, delimiter=",", skiprows=1))
        print(f"Table of {samples:,} samples, {table.stat().st_size / 1e6:.0f} MB, in CPU seconds:")
        print(f"  write {writing:.1f}, read {reading:.1f} ({reading / bare:.1f} x numpy.loadtxt)")
        tracemalloc.start()
        read_table(table, campaign)
        print(f"  reading holds at most {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()
        columns = np.column_stack([np.arange(samples) * 1e-6, rng.random(samples)])
        np.savetxt(scope, columns, "%.7e", ",", header="Time (s),CH1 (V)", comments="")
        print(f"Recording of as many: read {seconds(lambda: read_recording(scope)):.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
