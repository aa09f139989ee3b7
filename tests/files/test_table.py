import io
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet.api.importing import import_table
from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.table.reader import read_table
from labnet.formats.table.writer import write_table
from labnet.model.shot import HeldInput, Pulse, Shot, Trace

CLEAN = "shot,time,x0:1,y:3\n1,0,0.5,0.25\n1,0.4,0.5,-1234.5\n2,0,-1,\n2,0.4,-1,3\n"
COMMAS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN,
    "semicolons": COMMAS,
    "utf-16 tabs": COMMAS.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "titles": 'sep=;\nTime trial "A;;;\n\n' + COMMAS + ";;;\n\n",
    "headings": CLEAN.replace("shot,time,x0:1,y:3", " Shot , TIME (s),X0: 1 ,Y:3 (V)"),
    "quoted": "\n".join('"' + row.replace(";", '","') + '"' for row in COMMAS.split()),
    "milliseconds": CLEAN.replace("time", "time [ms]").replace("0.4", "400"),
    "units row": CLEAN.replace("y:3\n", "y:3\n,ms,V,V\n").replace("0.4", "400"),
    "dashes for units": CLEAN.replace("y:3\n", "y:3\n-,-,-,-\n"),
    "t": CLEAN.replace("time", "T"),
    "thousands": COMMAS.replace("1234,5", "1.234,5"),
    "typography": CLEAN.replace("-", "−").replace("−1,\n", "−1,#N/A\n"),
    "merged cells": CLEAN.replace("1,0.4,0.5", ",0.4,").replace("\n", ",\r"),
    "interleaved": "y:3,time,shot,x0:1\n0.25,0,b,0.5\n3,0.4,a,-1\n-1234.5,0.4,b,0.5\n,0,a,-1\n",
    "joined files": CLEAN.replace("2,0,", "# second day\nshot,time,x0:1,y:3\n2.0,0,"),
    "sentence": "Shots by time with y: 3 only,,,\n" + CLEAN,
    "dotted labels": CLEAN.replace("\n1,", "\n1.1,").replace("\n2,", "\n1.10,"),
    "long labels": CLEAN.replace("\n1,", f"\n{10**20},").replace("\n2,", f"\n{10**20 + 1},"),
    "false flags": CLEAN.replace("\n", ",FAUX\n").replace("FAUX", "flag", 1),
    "notes of two lines": "," + CLEAN.strip().replace("\n", '\n"a, b\nc, d",'),
    "numpy": "# " + CLEAN.replace("-1,\n", "-1,nan\n").replace(",", "  "),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved(path3, saved, variant):
    table = read_table(saved(VARIANTS[variant]), path3)
    assert [shot.pulses for shot in table.shots] == [{"1": Pulse(0.5)}, {"1": Pulse(-1)}]
    traces = [shot.traces["3"] for shot in table.shots]
    np.testing.assert_equal([trace.times for trace in traces], [[0, 0.4]] * 2)
    np.testing.assert_equal([trace.values for trace in traces], [[0.25, -1234.5], [np.nan, 3]])
    assert table.warnings == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: .*not a shots table"),
        ("shot,time,y:3\n", "line 1: .*no rows"),
        ("shot,x0:1,y:3\n1,1,1", 'line 1: .*"time"'),
        (CLEAN.replace("x0:1", "x:1"), 'line 1: .*"x0:1"'),
        (CLEAN.replace("x0:1", "x0_1"), 'line 1: .*"x0:1"'),
        (CLEAN.replace("shot", "shots"), 'line 1: .*"shot"'),
        (CLEAN.replace("x0:1", "x0:7"), "line 1: .*no node"),
        (CLEAN.replace("x0:1", "y:3"), "line 1: .*two"),
        (CLEAN.replace("y:3", "y:3 (mV)"), "line 1: .*not converted"),
        (CLEAN.replace("time", "time (V)"), "line 1: .*no unit of time"),
        (CLEAN.replace("0.25", "0,25"), "line 2: .*5 cells"),
        (CLEAN.replace("0.5,0.25", "0.25"), "line 2: .*3 cells"),
        (CLEAN.replace("0.25", "1_0"), "line 2: .*not a number"),
        (CLEAN.replace("0.25", '"0.25'), "line 2: .*quote"),
        (CLEAN.replace("2,0.4", "2,"), "line 5: .*empty"),
        (CLEAN.replace("2,0,-1", "2,0,nan"), "line 4: .*finite"),
        (CLEAN.replace("\n2,", "\n1,"), "line 4: .*own number"),
        (CLEAN.replace("1,0,0.5", "1,0,"), "line 3: .*first row"),
        (COMMAS.replace("-1234,5", "1.234"), "line 3: .*mix points and commas"),
        ("time\ty:3\n0\t1,234\n", "line 2: .*thousands"),
        ("time,x0:1,width:1,y:3\n0,1,-1,0\n", "line 2: .*0 or more"),
        ("time,y:3\n700000000,0\n700000001,1\n", "line 2: .*clock"),
        ("time,y:3\n-1,5\n", "nothing to fit"),
        ("shot,file,y:3\n1,absent.csv,1\n", "line 2: .*absent.csv does not exist"),
    ],
)
def test_what_is_ambiguous_is_refused_and_makes_no_run(path3, saved, text, message):
    table = saved(text)
    with pytest.raises(InputError, match=f"file.csv.*{message}"):
        import_table(path3, table, table.with_name("run.labnet"))
    assert list(table.parent.iterdir()) == [table]


def test_every_column(path3, saved):
    text = """time,x0:1,start:1,width:1,x0:2,u:1,y:3,aperture:3,flag,notes
    -1,0.5,-0.3,0.2,?,7,1,0.1,,early
    0,,,,,2,2,,0,
    1,,,,,,3,,bumped; noisy,
    1,,,,,2,9.9e37,,,
    2,,,,,0,,,,
    """
    table = read_table(saved(text), path3)
    (shot,) = table.shots
    trace, held = shot.traces["3"], shot.inputs["1"]
    assert shot.pulses["1"] == Pulse(0.5, -0.3, 0.2) and math.isnan(shot.pulses["2"].area)
    assert (held.times.tolist(), held.levels.tolist()) == ([0, 2], [2, 0])
    assert (trace.times.tolist(), trace.aperture) == ([-1, 0, 1, 1], 0.1)
    flags = {why: at.tolist() for why, at in trace.flags.items()}
    assert flags == {"bumped": [2], "noisy": [2], "overload": [3]}
    assert trace.usable.tolist() == [False, True, False, False]
    assert "notes" in table.warnings[0] and "out of range" in table.warnings[1]


def test_a_pulse_without_a_width_has_the_campaigns(path3, saved):
    shots = read_table(saved(CLEAN), path3.with_settings({"experiment.pulse": 0.02})).shots
    assert shots[0].pulses["1"] == Pulse(0.5, -0.02, 0.02)


def test_a_shot_spans_batches(path3, saved):
    rows = "".join(f"{n // 5000},{n % 5000},{1 + n // 5000},{n}\n" for n in range(10_000))
    shots = read_table(saved("shot,time,x0:1,y:3\n" + rows), path3).shots
    assert [shot.pulses["1"].area for shot in shots] == [1, 2]
    assert shots[1].traces["3"].values.tolist() == list(range(5000, 10_000))


def test_the_file_column(path3, saved):
    saved("Time (ms),CH1 (mV)\n-1,5\n0,6\n", "ONE.CSV")
    saved("Time (s),CH1 (V),CH2 (V)\n0,1,2\n1,3,4\n", "two.csv")
    text = "shot,file,x0:1,u:2,y:2,y:3\n1,.\\one.csv,1,0,1,\n1,two.csv,1,0,,ch2\n2,two.csv,0,5,,1\n"
    campaign = path3.with_settings({"network.measured": ["2", "3"]})
    first, second = read_table(saved(text), campaign).shots
    assert first.traces["2"].times.tolist() == [-0.001, 0]
    assert first.traces["2"].values.tolist() == [0.005, 0.006]
    assert [shot.traces["3"].values.tolist() for shot in (first, second)] == [[2, 4], [1, 3]]
    assert second.inputs["2"].levels.tolist() == [5] and not first.inputs


def test_a_measured_node_without_data_becomes_hidden(path3, saved, tmp_path):
    campaign = path3.with_settings({"network.measured": ["2", "3"]})
    run = import_table(campaign, saved(CLEAN), tmp_path / "run.labnet")
    assert run.campaign.model.measured == ("3",) and '"2"' in run.warnings[0]


NODES = ["=1+1", 'Zoë, "b";\n(s)', "<script>"]
ODD = Campaign(
    network={
        "edges": [f"{NODES[0]} -> {NODES[1]}", f"{NODES[1]} -> {NODES[2]}"],
        "dictionary": ["x"],
        "measured": NODES[1:],
    },
    experiment={"pulse": 0.5},
)
NUMBERS = st.floats(-1e30, 1e30).filter(bool)
TIMES = st.sampled_from([-0.1, 0.0, 1 / 3, 1.0]) | st.floats(0, 1e6)


@st.composite
def traces(draw):
    flags = st.sets(st.sampled_from(["clipped", "=HYPERLINK(1)", "a, b"]))
    samples = draw(st.lists(st.tuples(TIMES, NUMBERS, flags), min_size=1, max_size=5))
    times, values, reasons = zip(*sorted(samples, key=lambda sample: sample[0]), strict=True)
    flagged = {why: np.flatnonzero([why in r for r in reasons]) for why in set().union(*reasons)}
    return Trace(np.array(times), np.array(values), draw(st.floats(0, 1)), flagged)


@st.composite
def inputs(draw):
    times = sorted(draw(st.sets(TIMES.map(abs), min_size=1, max_size=3)))
    return HeldInput(np.array(times), np.arange(1, len(times) + 1) / 7)


PULSES = st.builds(Pulse, NUMBERS | st.just(math.nan), st.floats(-1, 1), st.floats(0, 1))
PARTS = st.tuples(
    st.dictionaries(st.sampled_from(NODES), PULSES),
    st.dictionaries(st.sampled_from(NODES[1:]), traces(), min_size=1),
    st.dictionaries(st.sampled_from(NODES), inputs(), max_size=1),
)


@given(st.lists(PARTS, min_size=1, max_size=2))
def test_any_shots_come_back_exactly(parts):
    def contents(shot):
        return (
            {node: (p.area, p.start + 0, p.width) for node, p in shot.pulses.items()},
            {node: (t.times, t.values, t.aperture, t.flags) for node, t in shot.traces.items()},
            {node: (held.times, held.levels) for node, held in shot.inputs.items()},
        )

    shots = [Shot(index, *part) for index, part in enumerate(parts)]
    file = io.BytesIO()
    write_table(file, ODD, lambda: shots)
    assert b",=" not in file.getvalue()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table.csv")).write_bytes(file.getvalue())
        again = read_table(path, ODD).shots
    np.testing.assert_equal(list(map(contents, again)), list(map(contents, shots)))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,u:1,y:3\n1,2,0.5\n2,2,1.5\n", 'line 2: "u:1" counts as 0 until'),
        ("file,x0:1,y:3\ns.csv,1,1\ns.csv,2,1\n", 'line 3: the channel "1" of s.csv is used a'),
    ],
)
def test_likely_slips_are_pointed_out(path3, saved, text, warning):
    saved("Time (s),CH1 (V)\n0,0.5\n1,1.5\n", "s.csv")
    [found] = read_table(saved(text), path3).warnings
    assert warning in found
