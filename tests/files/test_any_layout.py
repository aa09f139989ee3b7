"""Random shots, written in each layout, clock format, unit and encoding, are never misread."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xlsxwriter

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.columns.options import Options
from labnet.formats.table.reader import read_table

NODES = ("middle", "lower")
NETWORK = {"edges": ["upper -> middle", "middle -> lower"], "dictionary": ["x"], "measured": NODES}
LAYOUTS = ("table", "plain", "long", "wide", "folder", "listed")
# A node's unit, and others with what a value in the node's unit is in them.
UNITS = {
    "V": {"V": lambda x: x, "mV": lambda x: x * 1e3, "µV": lambda x: x * 1e6},
    "mL": {"mL": lambda x: x, "L": lambda x: x / 1e3, "cm³": lambda x: x},
    "°C": {"°C": lambda x: x, "K": lambda x: x + 273.15, "°F": lambda x: x * 1.8 + 32},
    "mg/L": {"mg/L": lambda x: x, "ng/mL": lambda x: x * 1e3, "g/dL": lambda x: x / 1e4},
}


def text(*formats):
    return lambda at, _: [
        at.strftime(form.replace("%f", f"{at.microsecond // 1000:03}")) for form in formats
    ]


# The headings; the cells, from the date and the seconds since the start; and the order of a date.
CLOCKS = {
    "seconds": (["time"], lambda _, t: [t], ""),
    "ms": (["Time (ms)"], lambda _, t: [t * 1e3], ""),
    "hours": (["t [h]"], lambda _, t: [t / 3600], ""),
    "iso": (["Timestamp"], text("%Y-%m-%dT%H:%M:%S.%fZ"), ""),
    "time of day": (["time"], text("%H:%M:%S.%f"), ""),
    "am and pm": (["Time"], text("%m/%d/%Y %I:%M:%S.%f %p"), "mdy"),
    "two columns": (["Date", "Time"], text("%d.%m.%y", "%H:%M:%S,%f"), "dmy"),
    "three columns": (["Date", "Time", "ms"], text("%d %b %Y", "%H:%M:%S", "%f"), ""),
    "unix": (["time"], lambda at, _: [at.timestamp()], ""),
    "unix in ms": (["t"], lambda at, _: [round(at.timestamp() * 1e3)], ""),
    "spreadsheet": (["time"], lambda at, _: [at.timestamp() / 86400 + 25569], ""),
}


def saver(rng, folder):
    delimiter = rng.choice(",;\t")
    mark = "," if delimiter != "," and rng.random() < 0.5 else "."
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252", "xlsx"])
    style = {"lineterminator": rng.choice(["\n", "\r\n"]), "quoting": rng.choice([0, 0, 1])}
    title = rng.choice([[], [["Bench 3"], []]])

    def save(name, rows):
        path = folder / f"{name}.{'xlsx' if encoding == 'xlsx' else 'csv'}"
        if encoding == "xlsx":
            with xlsxwriter.Workbook(path) as book:
                sheet = book.add_worksheet()
                for number, row in enumerate(title + rows):
                    sheet.write_row(number, 0, row)
            return path
        cells = [
            [str(c).replace(".", mark) if isinstance(c, float) else c for c in r] for r in rows
        ]
        csv.writer(file := io.StringIO(), delimiter=delimiter, **style).writerows(title + cells)
        path.write_bytes(file.getvalue().encode(encoding))
        return path

    return save


def write(rng, folder, layout, clock):
    """The shots as states, times and readings; and the file, campaign and options to read."""
    declared = rng.choice(list(UNITS))
    unit, convert = rng.choice(list(UNITS[declared].items()))
    headings, cells, _ = CLOCKS[clock]
    steps = [
        rng.choice([1, rng.randint(1, 5000), rng.randint(1, 10**7)])
        for _ in range(rng.randint(2, 5))
    ]
    times = (np.cumsum([0, *steps]) / 1e3).tolist()
    shots = [
        (rng.uniform(1, 9), times, [[rng.uniform(-9, 9) for _ in times] for _ in NODES])
        for _ in range(rng.randint(1, 3))
    ]
    midnight = datetime(2026, rng.randint(1, 12), rng.choice([1, 2, 11, 20]), tzinfo=UTC)
    start = midnight + timedelta(milliseconds=rng.choice([-1, -rng.randint(1, 86_400_000)]))
    stamps = [
        [cells(start + timedelta(days=n, seconds=t), t) for t in times] for n in range(len(shots))
    ]
    rows = [
        [[*stamp, *map(convert, values)] for stamp, *values in zip(each, *shot[2], strict=True)]
        for each, shot in zip(stamps, shots, strict=True)
    ]
    save, states = saver(rng, folder), [shot[0] for shot in shots]
    own, plain = (
        [f"{name} ({unit})" for name in names] for names in (["y:middle", "y:lower"], ["P1", "P2"])
    )
    said = {"columns": {"P1": "y:middle", "P2": "y:lower"}, "x0": {"upper": states}}
    if layout == "table":
        body = [[n + 1, convert(states[n]), *row] for n, each in enumerate(rows) for row in each]
        path, said = save("t", [["shot", f"x0:upper ({unit})", *headings, *own], *body]), {}
    elif layout == "plain":
        body = [[f"run {n}", *row] for n, each in enumerate(rows) for row in each]
        path = save("t", [["Trial", *headings, *plain], *body])
        said["columns"]["Trial"] = "shot"
    elif layout == "long":
        body = [
            [n, node, *row[:-2], row[at - 2]]
            for n, each in enumerate(rows)
            for row in each
            for at, node in enumerate(NODES)
        ]
        path = save("t", [["shot", "node", *headings, f"value ({unit})"], *body])
        del said["columns"]
    elif layout == "wide":
        names = [f"{n} {name}" for n in "abc"[: len(shots)] for name in plain]
        body = [
            [*each[0][:-2], *(c for row in each for c in row[-2:])]
            for each in zip(*rows, strict=True)
        ]
        path = save("t", [[*headings, *names], *body])
        said["columns"] = {"* P1": "y:middle", "* P2": "y:lower"}
    else:
        files = [save(f"s{n + 9}", [[*headings, *plain], *each]) for n, each in enumerate(rows)]
        path = folder
        if layout == "listed":
            body = [
                [file.name, state, "P1", "P2"] for file, state in zip(files, states, strict=True)
            ]
            path, said = save("t", [["file", "x0:upper", "y:middle", "y:lower"], *body]), {}
    units = dict.fromkeys(("upper", *NODES), declared)
    return shots, path, Campaign(network=NETWORK | {"units": units}), said


def read_back(seed, folder, layout, clock):
    """A question may only be one that the file leaves open, and its answer must settle it."""
    shots, path, campaign, said = write(
        random.Random(f"{seed}{layout}{clock}"), folder, layout, clock
    )
    try:
        table = read_table(path, campaign, Options(**said))
    except InputError as refusal:
        if order := CLOCKS[clock][2]:
            assert f"--dates {order}" in str(refusal)
            said["dates"] = order
        elif clock == "three columns":
            assert "ms=fraction" in str(refusal)
            said["columns"] = said.get("columns", {}) | {"ms": "fraction"}
        else:
            assert clock == "spreadsheet" and "time=time (spreadsheet)" in str(refusal), refusal
            said["columns"] = said.get("columns", {}) | {"time": "time (spreadsheet)"}
        table = read_table(path, campaign, Options(**said))
    for shot, (state, times, readings) in zip(table.shots, shots, strict=True):
        assert shot.pulses["upper"].area == pytest.approx(state, rel=1e-9)
        for node, values in zip(NODES, readings, strict=True):
            np.testing.assert_allclose(shot.traces[node].times, times, rtol=1e-12, atol=2e-6)
            np.testing.assert_allclose(shot.traces[node].values, values, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("clock", CLOCKS)
def test_random_shots_read_back(tmp_path_factory, layout, clock):
    for seed in range(3):
        read_back(seed, tmp_path_factory.mktemp("shots"), layout, clock)
