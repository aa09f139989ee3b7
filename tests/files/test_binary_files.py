"""Workbooks, arrays, TDMS and SPICE's files. All but SPICE's are written by other libraries."""
# ruff: noqa: E501

import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
import xlsxwriter
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.cells import workbook
from labnet.formats.columns.options import Options
from labnet.formats.exports.arrays import write_arrays
from labnet.formats.table.reader import read_table
from labnet.formats.table.writer import write_table
from labnet.model.shot import HeldInput, Pulse, Shot, Trace
from labnet.storage.run_writer import create_run

PAIR = Campaign(network={"edges": ["1 -> 2"], "dictionary": ["x"]})
TIMES, VOLTS = [0, 0.5, 1.5], [0.25, -1.5, 2]


def samples(path, channel=None, **said):
    table = read_table(path, PAIR, Options(columns={channel: "y:2"} if channel else {}, **said))
    return [
        [shot.traces["2"].times.tolist(), shot.traces["2"].values.tolist()] for shot in table.shots
    ]


def book(path, sheets, form="yyyy-mm-dd hh:mm:ss.000"):
    with xlsxwriter.Workbook(path, {"default_date_format": form}) as made:
        for name, rows in sheets.items():
            sheet = made.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number + 1, 1, row)
    return path


@pytest.mark.parametrize(
    ("start", "form"),
    [
        (datetime(2026, 3, 2, 23, 59, 59, 500_000), "dd/mm/yy hh:mm"),
        (timedelta(hours=30), "[h]:mm:ss"),
    ],
)
def test_a_workbooks_dates_and_durations(tmp_path, start, form):
    rows = [[start + timedelta(seconds=t), v] for t, v in zip(TIMES, VOLTS, strict=True)]
    sheets = {"Notes": [["Gain", 2], ["By", "me"]], "Data": [["time", "y:2"], *rows]}
    assert samples(book(tmp_path / "b.xlsx", sheets, form)) == [[TIMES, VOLTS]]


def test_several_sheets_are_asked_about(tmp_path, saved):
    sheets = {f"Run {n}": [["Time (s)", "CH1"], [0, n], [1, 2]] for n in (1, 2)}
    path = book(tmp_path / "b.xlsx", sheets)
    with pytest.raises(InputError, match='--sheet "Run 1"'):
        samples(path)
    assert [values for _, values in samples(path, sheet="*")] == [[1, 2], [2, 2]]
    assert (
        samples(path, sheet="run 2")
        == samples(saved("file,y:2\nb.xlsx#Run 2,CH1\n"))
        == [[[0, 1], [2, 2]]]
    )


def test_a_workbook_past_the_limits_is_refused(tmp_path, monkeypatch):
    with xlsxwriter.Workbook(path := tmp_path / "far.xlsx") as made:
        sheet = made.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="1,048,576 rows by 16,384 columns"):
        samples(path)
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 1 << 20)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2 << 20))
    with pytest.raises(InputError, match="unpacks to 2 MB"):
        samples(path)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_an_export_comes_back_whole(tmp_path, suffix):
    times = np.array(TIMES)
    trace = Trace(
        times, np.array(VOLTS), 0.1, {"bumped": np.array([1])}, 0.01, np.array([0.1, np.nan, 3])
    )
    doses = {"1": (Pulse(2, 0.5), Pulse(3, 0.5, 0.25), Pulse(-1, 0.75))}
    shots = [
        Shot(
            0,
            {"1": Pulse(0.5, np.nan, 0.1, 0.02)},
            {"2": trace},
            {"2": HeldInput(times[1:2], times[2:], 0.03)},
        ),
        Shot(1, {"2": Pulse(np.nan)}, {"2": Trace(times, times)}, doses=doses),
    ]
    run = create_run(tmp_path / "run.labnet", PAIR, shots)
    with (path := tmp_path / f"shots{suffix}").open("wb") as file:
        if suffix == ".csv":
            write_table(file, PAIR, run.iter_shots)
        else:
            write_arrays(file, suffix, run, None)

    def contents(shot):
        t = shot.traces["2"]
        pulses = {node: (p.area, p.start + 0, p.width, p.jitter) for node, p in shot.pulses.items()}
        inputs = {
            node: (held.times, held.levels, held.jitter) for node, held in shot.inputs.items()
        }
        return (
            pulses,
            inputs,
            dict(shot.doses),
            t.times,
            t.values,
            t.sd,
            t.flags,
            t.aperture,
            t.jitter,
        )

    np.testing.assert_equal(
        list(map(contents, read_table(path, PAIR).shots)), list(map(contents, shots))
    )


@pytest.mark.parametrize(
    ("arrays", "channel"),
    [
        ({"t": TIMES, "v": VOLTS, "gain": 2}, None),
        ({"time": TIMES, "data": np.array([[9, 9, 9], VOLTS])}, "data 2"),
        ({"time": TIMES, "y:2": VOLTS, "note": "first try"}, None),
    ],
)
def test_anyones_arrays(tmp_path, arrays, channel):
    np.savez(tmp_path / "a.npz", **arrays)
    savemat(tmp_path / "a.mat", arrays)
    savemat(tmp_path / "struct.mat", {"log": arrays})
    for name in ("a.npz", "a.mat", "struct.mat"):
        assert samples(tmp_path / name, channel) == [[TIMES, VOLTS]]


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", t=np.array([{}], object))
    with pytest.raises(InputError, match="could run code"):
        samples(tmp_path / "a.npz")


def tdms(path):
    fast = {"wf_increment": 0.25, "wf_start_offset": -0.25, "unit_string": "mV"}
    with TdmsWriter(path) as writer:
        for part in ([1.0, 2.0], [3.0]):
            slow = ChannelObject("Rig", "slow", np.array(part[:1]), {"wf_increment": 2.0})
            writer.write_segment([ChannelObject("Rig", "fast", np.array(part), fast), slow])
    return path


def test_tdms_channels_keep_their_own_times(tmp_path):
    path = tdms(tmp_path / "a.tdms")
    assert samples(path, "fast") == [[[-0.25, 0, 0.25], [1e-3, 2e-3, 3e-3]]]
    assert samples(path, "slow") == [[[0, 2], [1, 3]]]


def raw_header(flags="real"):
    return (
        f"Title: rc\nPlotname: Transient Analysis\nFlags: {flags}\nNo. Variables: 3\nNo. Points: 3\n"
        "Variables:\n\t0\ttime\ttime\n\t1\tv(a)\tvoltage\n\t2\tv(na)\tvoltage\n"
    )


def page(names, rows):
    return f"{'-' * 80}\nIndex   time   {names}\n{'-' * 80}\n" + "".join(
        f"{n}\t{TIMES[n]}\t{cells}\t\n" for n, cells in rows
    )


ROWS = [(t, 9, v) for t, v in zip(TIMES, VOLTS, strict=True)]
SPICE = {
    "binary": f"{raw_header()}Binary:\n".encode() + np.array(ROWS).tobytes(),
    "ascii": f"{raw_header()}Values:\n" + "".join(f"{n}\t\t{t}\n\t{a}\n\t{v}\n" for n, (t, a, v) in enumerate(ROWS)),
    "ltspice": f"{raw_header('real forward')}Binary:\n".encode("utf-16-le")
    + np.array([(-t, a, v) for t, a, v in ROWS], "<f8,<f4,<f4").tobytes(),
    "pages": "rc\n" + page("v(a)", [(0, 9), (1, 9), (2, 9)]) + "\f" + page("v(na)", [(0, 0.25), (1, -1.5)]) + "\f\n" + page("v(na)", [(2, 2)]),
    "steps": "time\tV(a)\tV(na)\nStep Information: R=1K\n" + "".join("{}\t{}\t{}\n".format(*row) for row in ROWS),
}  # fmt: skip


@pytest.mark.parametrize("name", SPICE)
def test_spice(saved, name):
    assert samples(saved(SPICE[name]), "v(na)") == [[TIMES, VOLTS]]


def test_a_file_that_is_cut_short_is_refused(tmp_path, saved):
    np.savez(tmp_path / "a.npz", t=TIMES, v=VOLTS)
    savemat(tmp_path / "a.mat", {"t": TIMES, "v": VOLTS})
    book(tmp_path / "a.xlsx", {"Data": [["time", "y:2"], [0, 1]]})
    for whole in (*(path.read_bytes() for path in tmp_path.glob("a.*")), SPICE["binary"]):
        with pytest.raises(InputError, match=r"whole|cut short"):
            samples(saved(whole[:-9]))
