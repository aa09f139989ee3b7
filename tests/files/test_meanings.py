"""What a file says of itself, what the user must add, and what is asked."""
# ruff: noqa: E501

import json

import numpy as np
import pytest

import labnet
from labnet.campaign import Campaign
from labnet.cli.app import main
from labnet.errors import InputError
from labnet.formats.columns.options import Options
from labnet.formats.table.reader import read_table
from labnet.formats.units import base_of, conversion
from labnet.model.shot import Pulse

PAIR = Campaign(network={"edges": ["1 -> 2"], "dictionary": ["x"]})
DRUG = Campaign(
    network={"edges": ["gut -> blood"], "dictionary": ["x"], "measured": ["gut", "blood"]}
)
X0 = {"x0": {"1": 0.5}}


def in_units(unit):
    return PAIR.with_settings({"network.units": {"1": unit, "2": unit}})


@pytest.fixture
def read(saved):
    return lambda text, campaign=PAIR, **said: read_table(saved(text), campaign, Options(**said))


def samples(table, node="2"):
    return [
        (shot.traces[node].times.tolist(), shot.traces[node].values.tolist())
        for shot in table.shots
    ]


def logged(heading, *times):
    return f"{heading},Level\n" + "".join(f"{time},{n / 2}\n" for n, time in enumerate(times))


CLOCKS = {
    "split": (logged("Date,Time,Fractional Seconds", *(f"04/17/2025,22:31:0{t}" for t in ("8,.8", "8,.9", "9,.0"))), [0, 0.1, 0.2]),
    "split, within a second": (logged("Date,Time,Fractional Seconds", *(f"04/17/2025,22:31:08,.{n}" for n in "678")), [0, 0.1, 0.2]),
    "milliseconds beside": (logged("Date&Time,ms", *(f"2026/03/02 10:15:0{t}" for t in ("0,0", "1,1", "2,2"))), [0, 1.001, 2.002]),
    "serial monitor": ("10:15:00.123 -> Level\n10:15:00.123 -> 0\n10:15:01.125 -> 0.5\n10:15:02.123 -> 1\n", [0, 1.002, 2]),
    "midnight": (logged("t", "23:59:59.5", "00:00:00.0", "00:00:01"), [0, 0.5, 1.5]),
    "noon": (logged("Time", "11:59:59 AM", "12:00:00 PM", "1:00:00 p.m."), [0, 1, 3601]),
    "halves apart": (logged("Time,Half", "9:00:00,AM", "8:00:00,PM", "12:00:00,AM"), [0, 39600, 54000]),
    "summer time": (logged("Time", "2026-10-25T02:59:00+02:00", "2026-10-25T02:00:00+01:00", "2026-10-25T01:01:00Z"), [0, 60, 120]),
    "month names": (logged("When", "28-Feb-2024 23:00", "29-Feb-2024 23:00", "1-Mar-2024 00:00"), [0, 86400, 90000]),
    "a day settles it": (logged("Date", "12/03/2026", "13/03/2026", "15/03/2026"), [0, 86400, 259200]),
    "order does not matter": (logged("Time", *(f"02/03/2026 10:0{n}" for n in "013")), [0, 60, 180]),
    "day numbers": (logged("Day,Time", "1,08:00:00", "2,09:00:00", "2,10:00:00"), [0, 90000, 93600]),
    "serial date and time": (logged("Date,Time", "46083,0.75", "46084,0", "46084,0.25"), [0, 21600, 43200]),
    "unix": (logged("time", 1772446500.1, 1772446500.2, 1772446501), [0, 0.1, 0.9]),
    "unix in ms": (logged("Timestamp", 1772446500100, 1772446500200, 1772446501000), [0, 0.1, 0.9]),
    "minutes": (logged("Time", "59:59.5", "00:00.0", "00:01.5"), [0, 0.5, 2]),
    "elapsed": (logged("Elapsed time", "0:30:00", "13:00:00", "25:00:00"), [1800, 46800, 90000]),
    "coarser than the interval": ("Start,0\nInterval,0.25\n" + logged("Time", *["10:00:00"] * 3), [0, 0.25, 0.5]),
    "a count with a gap": ("X,Level,Start,Increment\nSequence,Volt,0,0.5\n0,0\n1,0.5\n3,1\n", [0, 0.5, 1.5]),
    "fraction first": (logged("Fractional Seconds,Time", ".5,10:00:00", ".0,10:00:01", ".5,10:00:01"), [0, 0.5, 1]),
    "a rule below capitals": ("T,Level\n-,-\n0,0\n1,0.5\n3,1\n", [0, 1, 3]),
    "spaces": ("Time Level\n" + "".join(f"2026-03-02 10:15:0{n} {n / 2}\n" for n in range(3)), [0, 1, 2]),
    "labelled rows": (logged("Day,Clock", "Mon,10:00:00", "Mon,10:00:01", "Mon,10:00:03"), [0, 1, 3]),
    "three rows of headings": ('"LOG","Bench"\n"TIMESTAMP","Level"\n"TS","Volts"\n"","Smp"\n' + "".join(f'"2026-03-02 10:15:0{n}",{n / 2}\n' for n in range(3)), [0, 1, 2]),
}  # fmt: skip


@pytest.mark.parametrize("name", CLOCKS)
def test_clocks(read, name):
    text, times = CLOCKS[name]
    table = read(text, columns={"Level": "y:2"}, **X0)
    assert samples(table) == [(times, [0, 0.5, 1])] and table.warnings == []


# Each is refused with the option to copy, and reads rightly with it.
QUESTIONS = [
    (logged("Time", "01/03/2026 23:00", "02/03/2026 01:00"), "--dates dmy", {"dates": "dmy"}, 7200),
    (logged("Time", "10:15", "10:45"), "Time=time (h:mm)", {"columns": {"Time": "time (h:mm)"}}, 1800),
    (logged("Time", "10:15", "10:45"), "Time=time (m:ss)", {"columns": {"Time": "time (m:ss)"}}, 30),
    (logged("time", 46083.25, 46083.5), "time=time (spreadsheet)", {"columns": {"time": "time (spreadsheet)"}}, 21600),
    (logged("time", 46083.25, 46083.5), "time=time (s)", {"columns": {"time": "time (s)"}, "from_start": True}, 0.25),
    (logged("Lower", 0, 0.1, 0.2), "Lower=time (s)", {"columns": {"Lower": "time (s)"}}, 0.1),
    ("0,0\n0.27,0.5\n0.42,1\n", "#1=time (s)", {"columns": {"#1": "time (s)"}}, 0.27),
    ("Level\n0\n0.5\n1\n", "--interval", {"interval": "20 ms"}, 0.02),
    (logged("Clock,Time", "10:00:00,0", "10:00:02,2000"), "Time=time (ms)", {"columns": {"Time": "time (ms)"}}, 2),
    (logged("Clock,Period (ms)", "10:00:00,5", "10:00:09,6"), "Clock=time", {"columns": {"Clock": "time", "Level": "y:2"}}, 9),
    (logged("Time,ms", "10:00:00,0", "10:00:01,500"), "ms=fraction", {"columns": {"ms": "fraction"}}, 1.5),
    (logged("Time,ms", "10:00:00,0", "10:00:01,500"), "ms=time", {"columns": {"ms": "time"}}, 0.5),
    (logged("Time", "10:00:00", "10:00:00"), "--interval", {"interval": 0.25}, 0.25),
]  # fmt: skip


@pytest.mark.parametrize(("text", "option", "said", "second"), QUESTIONS)
def test_what_the_file_cannot_say_is_asked(read, text, option, said, second):
    level = {"Level" if "Level" in text else "#2": "y:2"}
    with pytest.raises(InputError) as refusal:
        read(text, columns=level)
    assert option in str(refusal.value)
    [(times, values)] = samples(read(text, **said | {"columns": level | said.get("columns", {})}))
    assert (times[:2], values[:2]) == ([0, second], [0, 0.5])


@pytest.mark.parametrize(
    ("text", "said", "message"),
    [
        (logged("Time", "12:59:00", "01:00:00"), {}, "AM and PM"),
        (logged("Time", "2026-02-28", "2026-02-30"), {}, "line 3: .*no date"),
        (logged("Time", "10:00:00", "10:61:00"), {}, "line 3: .*no time of day"),
        (logged("Time", "10:00:00 CET", "11:00:00 CEST"), {}, "CEST and CET"),
        (logged("Time", "23:00:00", "00:10:00", "23:00:00"), {}, "line 4: .*Add dates"),
        (logged("Hour,Minute,Second", "1,0,0", "1,0,1"), {"columns": {"Level": "y:2"}}, "no times"),
        (logged("Time", 0, 1), {"columns": {"Levle": "u:1"}}, 'headed "Levle".*"Level"'),
        (logged("Time", 0, 1), {"columns": {"Level": "z:2"}}, "no such meaning"),
        (logged("Time", 0, 1), {"x0": {"1": [0, 5]}}, "2 values"),
        (logged("Time", 0, 1), {"x0": {"7": 1}}, "no node"),
        (logged("Time", 0, 1), {"x0": {"1": "5 blorps"}}, "cannot be converted"),
        ("time,x0:1,y:2\n0,1,1\n", X0, "so does --x0"),
        ("time,y:2,sd:2\n0,1,0\n", {}, "line 2: .*more than 0"),
        ("time,y:2,sd:2 (%)\n0,1,5\n", {}, "unit of its sample"),
        (logged("Time", 20260302101559, 20260302101600), {"from_start": True}, "run together"),
        ("time,y:2,dose:1\n-1,1,5\n", {}, "before t = 0"),
        ("time,y:2,duration:1\n0,1,5\n", {}, '"dose:1"'),
        ("time,x0:2 (g),y:2 (mg)\n0,1,5\n", {}, "in g, .* in mg"),
        (
            "Time,Reading,Unit\n0,999,mV\n1,1.1,V\n",
            {"columns": {"Reading": "y:2"}},
            "line 3: the unit changes",
        ),
        ("name,time,value\na,0,1\nb,0,2\na,1,3\n", {}, "no column is known"),
    ],
)
def test_what_cannot_be_right_is_refused(read, text, said, message):
    with pytest.raises(InputError, match=message):
        read(text, **said)


def test_a_rising_sensor_stays_a_channel(saved):
    saved(
        "Timestamp,Lower,Upper\n"
        + "".join(f"2026-03-02 10:15:0{n},0.{n + 1},5\n" for n in range(4)),
        "r.csv",
    )
    table = read_table(saved("file,x0:1,y:2\nr.csv,1,1\n"), PAIR)
    assert samples(table) == [([0, 1, 2, 3], [0.1, 0.2, 0.3, 0.4])]


def test_two_loggers_of_one_shot_share_its_start(saved):
    saved(logged("Time", "10:00:02", "10:00:03"), "a.csv")
    saved(logged("Clock", "10:00:00", "10:00:01"), "b.csv")
    text = "shot,file,x0:gut,y:gut,y:blood\n1,a.csv,1,1,\n1,b.csv,1,,1\n"
    table = read_table(saved(text), DRUG)
    assert [samples(table, node)[0][0] for node in ("gut", "blood")] == [[2, 3], [0, 1]]


def test_a_clock_that_runs_on_is_noticed(read):
    text = "shot,time,x0:1,u:1,y:2\n1,0,1,0,0\n1,1,1,2,5\n2,60,2,0,0\n2,61,2,3,7\n"
    [warning] = read(text).warnings
    assert "run on" in warning and "--from-start" in warning
    table = read(text, from_start=True)
    assert samples(table) == [([0, 1], [0, 5]), ([0, 1], [0, 7])] and not table.warnings
    assert table.shots[1].inputs["1"].times.tolist() == [1]


def test_a_setting_is_no_heading(read):
    table = read(
        "#timebase=40000000(ps),#voltbase=1000000(uV)\n\n2e-7,3000\n4e-7,3040\n6e-7,2960\n", **X0
    )
    assert samples(table) == [([2e-7, 4e-7, 6e-7], [3000, 3040, 2960])]
    assert "unit is not clear" in table.warnings[1]


@pytest.mark.parametrize(
    ("heading", "declared", "value"),
    [
        ("V(na)", "", 2), ("V(s)", "", 2), ("I(ka)", "", 2), ("V(mV)", "", 2e-3), ("R (MOhms)", "", 2e6),
        ("R (mOhms)", "", 2e-3), ("CH1 (Millivolts)", "", 2e-3), ("Volume (mL)", "mL", 2), ("Volume [L]", "mL", 2000),
        ("Volume (cm3)", "µL", 2000), ("Conc_ng/mL", "mg/L", 2e-3), ("Temp (°F)", "°C", -50 / 3),
        ('"Temp, °C (S/N: 12)"', "K", 275.15), ("p (bar)", "kPa", 200), ("c (mM)", "mol/L", 2e-3), ("Level", "mL", 2),
        ("Mass_g", "mg", 2000), ("Pressure atm", "kPa", 202.65), ("Probe F", "°C", 2), ("Level in", "cm", 2),
    ],
)  # fmt: skip
def test_a_heading_scales_its_column(read, heading, declared, value):
    table = read(f"time,{heading}\n0,2\n1,2\n", in_units(declared) if declared else PAIR)
    assert table.shots[0].traces["2"].values == pytest.approx([value] * 2)


def test_states_inputs_and_deviations_follow_the_declared_unit(read):
    text = "time (min),x0:1 (L),u:1 (L/min),dose:1 (uL),y:2 (uL),sd:2 (uL)\n0,2,3,,500,10\n1,2,3,250,600,\n"
    [shot] = read(text, in_units("mL"), x0={"2": "1 cL"}).shots
    assert shot.pulses == {"1": Pulse(2000), "2": Pulse(10)}
    assert shot.inputs["1"].levels == pytest.approx([50]) and shot.doses == {
        "1": (Pulse(0.25, 60),)
    }
    np.testing.assert_allclose(
        [shot.traces["2"].values, shot.traces["2"].sd], [[0.5, 0.6], [0.01, np.nan]]
    )
    with pytest.raises(InputError, match="cannot be converted to the mL"):
        read("time,y:2 (kg)\n0,1\n", in_units("mL"))


def test_samples_in_millilitres_give_the_true_rate(saved, tmp_path):
    rows = "file,x0:1,y:2\n"
    for n, state in enumerate((0.1, 0.5, 0.8)):
        noisy = 0.4 * state * np.arange(9) + np.random.default_rng(n).normal(0, 1e-4, 9)
        saved(
            "Time (s),Volume (mL)\n" + "".join(f"{t},{y}\n" for t, y in enumerate(noisy)),
            f"{n}.csv",
        )
        rows += f"{n}.csv,{state},Volume\n"
    run = labnet.import_table(in_units("mL"), saved(rows), tmp_path / "run.labnet")
    assert labnet.identify(run).values == pytest.approx([0.4], rel=1e-3) and not run.warnings
    said = {"columns": {"Volume": "y:2"}, "x0": {"1": "0.0008 L"}}
    assert labnet.predict(run, tmp_path / "2.csv", **said).rmse < 1e-3
    assert "the fit will be wrong" in read_table(saved(rows), PAIR).warnings[0]


@pytest.mark.parametrize("unit", ["MV", "MOHM", "a.u.", "9**9**9", "counts"])
def test_an_unclear_unit_converts_to_nothing(unit):
    assert base_of(unit) is None
    assert [conversion(unit, other) for other in ("V", "ohm", "%", "m")] == [None] * 4


@pytest.mark.parametrize(("cell", "mark"), [("BLQ", "BLQ"), ("<0.1", "<*"), (".", ".")])
@pytest.mark.parametrize(
    "text",
    ["time,x0:1,y:2\n0,1,{}\n1,1,2\n2,1,3\n", "Time,C\n10:00:00,{}\n10:00:01,2\n10:00:02,3\n"],
)
def test_a_mark_for_a_missing_value(read, text, cell, mark):
    with pytest.raises(InputError) as refusal:
        read(text.format(cell))
    assert "line 2" in str(refusal.value) and f'--missing "{mark}"' in str(refusal.value)
    table = read(text.format(cell), missing=[mark, "3"])
    np.testing.assert_equal(samples(table), [([0, 1, 2], [np.nan, 2, np.nan])])


def test_a_long_table_with_doses(read):
    text = "ID,TIME,CMT,AMT,DV\nA,0,gut,100,.\nA,1,blood,.,5\nA,12,gut,50,.\nA,13,blood,.,7\nA,2,m1,.,9\n"
    columns = {"ID": "shot", "TIME": "time (h)", "CMT": "node", "AMT": "dose:gut", "DV": "value"}
    table = read(text, DRUG, columns=columns, missing=".")
    assert samples(table, "blood") == [([3600, 46800], [5, 7])]
    assert table.shots[0].doses == {"gut": (Pulse(100, 0), Pulse(50, 43200))}
    assert '--column "m1=y:NODE"' in table.warnings[0]


def test_headings_that_are_the_nodes_names(read):
    table = read("t,Blood,gut\n0,1,2\n1,3,4\n", DRUG, doses={"gut": [(5, "2 min"), (1, 0)]})
    assert samples(table, "blood") == [([0, 1], [1, 3])]
    assert table.shots[0].doses == {"gut": (Pulse(1, 0), Pulse(5, 120))}


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("0,5,0\n1,5,1\n2,5,2", "a dose in every row"),
        ("0,5,0\n0,5,1\n2,,2", "one dose in several rows"),
        ("0,5,0\n1,5,1\n2,,2", "counts as taken after it"),
    ],
)
def test_doubtful_doses_are_pointed_out(read, rows, warning):
    assert warning in read(f"time,dose:2,y:2\n{rows}\n").warnings[0]


def test_a_recordings_own_unit_beats_its_lists(saved):
    saved("Vertical Units,mV\nTime (s),CH1\n0,500\n1,250\n", "r.csv")
    assert samples(read_table(saved("file,y:2 (V)\nr.csv,1\n"), PAIR)) == [([0, 1], [0.5, 0.25])]


def test_an_unknown_lag(read):
    [shot] = read("time,x0:1,start:1,y:2\n0,2,?,0\n").shots
    assert shot.pulses["1"].area == 2 and np.isnan(shot.pulses["1"].start)


def test_the_command_says_what_it_understood(saved, tmp_path, capsys):
    campaign, out = str(saved(in_units("V").to_toml(), "c.toml")), tmp_path / "run.labnet"
    (tmp_path / "data").mkdir()
    for n in (10, 2):
        saved(f"t (ms), V1, V2 (mV), V3\n0,{n},1,0\n{n},{n},2,0\n", f"data/s{n}.csv")
    words = ["import", campaign, str(tmp_path / "data"), "--out", str(out), "--column", "V2=y:2"]
    assert main([*words, "--x0", "1=0.5,?", "--dry-run"]) == 0 and not out.exists()
    said = " ".join(capsys.readouterr().out.split())
    for part in (
        "t (ms) time in ms, times 0.001",
        "V2 (mV) y:2 from mV to V: times 0.001",
        "V3 left out",
        "1 s2.csv 0 to 0.002 s 2 to fit x0:1 = 0.5 2 s10.csv 0 to 0.01 s 2 to fit x0:1 = ?",
    ):
        assert part in said
    words[2] += "/s*.csv"
    assert main([*words, "--column", "V1=x0:1", "--json"]) == 0
    assert [span["last"] for span in json.loads(capsys.readouterr().out)["spans"]] == [0.002, 0.01]
    run = labnet.Run.open(out)
    assert [shot.pulses["1"].area for shot in run.shots()] == [2, 10]
    with pytest.raises(InputError):
        labnet.export(run, tmp_path / "data" / "s2.csv")
