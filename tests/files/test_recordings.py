# ruff: noqa: E501
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.table.reader import read_table

TIMES = [-0.002, 0.0, 0.002, 0.004]
VOLTS = [0.25, -1.5, 0.125, 2.0]

CAMPAIGN = Campaign(network={"edges": ["1 -> 2"], "dictionary": ["x"]})


def channel_of(path, name, folder=None):
    """The times and values of a channel, and the warnings, through a table that lists the file."""
    listing = (folder or path.parent) / "listing.csv"
    listing.write_text(f'file,x0:1 (V),y:2\n"{path}",1,"{name}"\n', encoding="utf-8")
    table = read_table(listing, CAMPAIGN)
    trace = table.shots[0].traces["2"]
    return [trace.times, trace.values], table.warnings


def rows(pattern, comma=False):
    """The four samples: n counts them, t and ms are the time, v and mv the value."""
    lines = [
        pattern.format(n=n, late=n + 20, t=t, ms=t * 1e3, v=v, mv=v * 1e3) + "\n"
        for n, (t, v) in enumerate(zip(TIMES, VOLTS, strict=True))
    ]
    return "".join(lines).replace(".", "," if comma else ".")


def beside(*settings):
    return "".join(map(str.__add__, [*settings, ",,,"], rows("{t},{v},").splitlines(True)))


LVM = "LabVIEW Measurement\t\nTime\t09:00:01,5\n***End_of_Header***\n\nChannels\t2\nSamples\t4\t4\n"
# Each imitates the layout of one family of instruments, and names the channel that holds VOLTS.
LOOK_ALIKES = {
    "index": ("X,CH1,CH3,Start,Increment,\nSequence,Volt,Volt,-2e-3,2e-3\n" + rows("{n},9,{v},"), "CH3"),
    "late index": ("X,CH1,Start,Increment\nSequence,VOLT,-42e-3,2e-3\n" + rows("{late},{v}"), "1"),
    "start in the heading": ("CH1V,CH2V,t0 =-2e-03, tInc = 2e-03,\n" + rows("9.5,{v},,"), "CH2"),
    "empty time column": ("Time(s),CH1(mV),t0 = -2e-3,tInc = 2e-3\n" + rows(",{mv}"), "CH1"),
    "units row": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t:e},9,{v:e},"), "2"),
    "quoted names": ('"Time","CH 1 (V)"\n' + rows("{t},{v}"), "ch1"),
    "numbered channels": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},9,{v:+E}"), "CH2"),
    "settings beside": (beside("Record Length,4,,", "Sample Interval,2e-3,,", "Source,CH2,,"), "CH2"),
    "settings beside, with units": (beside('"Record Length",4,"Points",', '"Sample Interval",2e-3,s,', ",,,"), "1"),
    "long header": ("Gain,1.5\n" * 300 + "Vertical Units,V,mV\n\nLabel,,\nTIME,CH1,CH2\n" + rows("{t},9,{mv}"), "CH2"),
    "screen units": ("Sample Interval,CH1:0.002\nHorizontal Units,us\nSource,CH4\nSecond,Value\n" + rows(" {t},{v}"), "CH4"),
    "header units": ("Sample Interval,0.002\nHorizontal Units,ms\nTime,CH1\n" + rows("{ms},{v}"), "1"),
    "german": ("Zeit;Kanal A;Kanal B\n(ms);(mV);(V)\n\n" + rows("{ms};{mv};9", comma=True), "A"),
    "french tabs": ("Temps\tVoie A\n(µs)\t(V)\n\n" + rows("{ms:.0f}000.0\t{v}", True), "Voie A"),
    "russian": ("Время;Канал 1\n(мс);(мВ)\n" + rows("{ms};{mv}", comma=True), "1"),
    "comments": ("#Sample rate: 500Hz\n#Range: 1 V/div\n\nTime (s),Channel 1 (V)\n" + rows("{t},{v}"), "channel 1"),
    "no time": (LVM + "Y_Unit_Label\tg\tmV\nX0\t0\t-2,0E-3\nDelta_X\t1\t2,0E-3\n***End_of_Header***\nX_Value\ta\tb\tComment\n" + rows("\t9.5\t{mv}", True), "b"),
    "own times": (LVM + "X_Value\ta\tX_Value\tb\tComment\n" + rows("{n}.5\t9\t{t}\t{v}\tOK"), "2"),
    "in seconds": ("in s,C1 in mV\n" + rows("{t},{mv}"), "C1"),
    "bracketed": ("[ms],CH1[V]\n" + rows("{ms},{v}"), "CH1"),
    "segment header": ("SCOPE,1234\nSegments,1,SegmentSize,4\n#1,1 Mar 2020 9:37:08,0\nTime,Ampl\n" + rows("{t},{v}"), "Ampl"),
    "origin and increment": ("Revision:,0\nStart:,0\nXInc:,2e-3\nXOrg:,-2e-3\nYUnits:,Volt\nData:,\n" + rows("{v}"), "1"),
    "count and time": (";Rate,500\nSample,Time(S),CH1(V)\n" + rows("{n},{t},{v}"), "1"),
    "spaces": ("% Acquisition rate: 500 Hz\n% Time (ms)  Input 1 (V)\n" + rows("  {ms}   {v}"), "1"),
    "headings beside settings": ("Record Length,4,,Source,CH1,CH2\nSample Interval,CH1:0.002 CH2:0.002,,Second,Volt,Volt\n" + beside("Vertical Unit,CH1:V CH2:V,,", "Horizontal Units,us,,", ",,,").replace("\n", "9\n"), "CH1"),
    "files side by side": ("".join(f"{key},{a},,{t},9.5,,{key},{b},,{t},{v},\n" for t, v, (key, a, b) in zip(TIMES, VOLTS, [("Sample Interval", 0.002, 0.002), ("Source", "CH1", "CH2"), ("Gain", 1, 2), ("", "", "")], strict=True)), "CH2"),
    "blocks side by side": ("Source,CH1,Source,CH2,\nVertical Units,V,Vertical Units,mV,\nSampling Period,2e-3,Sampling Period,2e-3,\nWaveform Data,,Waveform Data,,\n" + rows("{t},9.5,{t},{mv},"), "CH2"),
    "units in one setting": ("Vertical Units,CH1:V CH2:mV,\nSource,CH1,CH2\nSecond,Value,Value\n" + rows("{t},9,{mv}"), "CH2"),
    "settings by column": ('"TraceName","CH1","CH2"\n"VUnit","V","mV"\n"HResolution",2e-3,2e-3\n"HOffset",-2e-3,-2e-3\n"HUnit","s","s"\n\n' + rows(",9.5,{mv}"), "CH2"),
    "resaved": ("Run 3;;;\nX;CH1;Start;Increment\nSequence;Volt;-2,00E-03;2,00E-03\n" + rows("{n};{v:.2E};;", True), "CH1"),
    "quoted decimal commas": ('Tiempo,Canal A\n(ms),(V)\n\n' + rows('"{ms}"|"{v}"', True).replace("|", ","), "a"),
    "only units": ("Bench 2\nms\tmV\n" + rows("{ms}\t{mv}"), "1"),
    "logger": ("Scan,Clock,Elapsed time [ms],T (K),Level (mL)\n" + rows("{n},12:00:00,{ms},290,{mv}"), "Level"),
    "dates first": ("Date,Time (ms),CH1 (V)\n" + rows("2020-01-01 12:00:00,{ms},{v}"), "1"),
    "graph": ("Time (ms) - Plot 0\tLevel (mV) - Plot 0\n" + rows("{ms}\t{mv}"), "Level"),
    "coupling": ("time-ms,CH1 {mV DC}\n" + rows("{ms},{mv}"), "CH1"),
    "run together": ("TimeMs,VoltagemV\n" + rows("{ms},{mv}"), "1"),
    "row of types": ("Time,CH1\nms,mV\nfloat,float\n" + rows("{ms},{mv}"), "CH1"),
    "hungarian": ("Ido;A csatorna;B csatorna\n(ms);(V);(mV)\n" + rows("{ms};9;{mv}", True), "B"),
    "translated index": ("X;CH1;Début;Incrément\nSéquence;mV;-2ms;2000us\n" + rows("{n};{mv}", True), "CH1"),
    "comment below": ("Time (ms),CH1 (mV)\n# armed\n" + rows("{ms},{mv}"), "CH1"),
    "temperature first": ("T,[ms],CH1[V]\n" + rows("21.5,{ms},{v}"), "CH1"),
    "the day beside": ("Sample Interval,2e-3\n" + rows("{t},{v},2026-03-02"), "1"),
    "numbers above": ("Scope\n4,1\nTime (s),CH1 (V)\n" + rows("{t},{v}"), "1"),
    "units of settings": ("#timebase=2000(ns)\n#Offset (mV): 5\nTime,CH1\n" + rows("{t},{v}"), "1"),
    "rate": ("Sample rate: 0.5 kHz\nStart time (ms): -2\nindex,CH1_Voltage(mV)\n" + rows("{n},{mv}"), "1"),
}  # fmt: skip


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_layouts(saved, name):
    text, channel = LOOK_ALIKES[name]
    encodings = ["utf-8", "utf-16", "cp1251" if name == "russian" else "cp1252"]
    for encoding in encodings:
        found, warnings = channel_of(saved(text.replace("\n", "\r\n"), encoding=encoding), channel)
        np.testing.assert_allclose(found, [TIMES, VOLTS], atol=1e-15)
        assert warnings == []


PLAIN = "Time (s),CH1 (V)\n" + rows("{t},{v}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + PLAIN, "line 6: .*segments"),
        (PLAIN + rows("{t},{v}"), "line 6: .*goes back"),
        (PLAIN.replace("-1.5", "ERR"), "line 3: .*not a number"),
        (PLAIN.replace("0.0,", "x,"), "line 3: .*damaged"),
        (PLAIN.replace("-0.002", "x"), "line 2: .*damaged"),
        (PLAIN.replace("0.0,", ","), "line 3: .*no time"),
        (PLAIN.replace(".", ","), "line 2: .*decimal marks"),
        (PLAIN.replace("(s)", "(div)"), "line 2: .*unit of time"),
        (PLAIN.replace("Time (s)", "Frequency (Hz)"), "line 2: .*no times"),
        (PLAIN.replace("(V)", "(?V)"), "line 2: .*prefix"),
        ("Horizontal Units,ms\n" + PLAIN.replace(" (s)", ""), "line 3: .*no unit"),
        ("# Times are in ms\n" + PLAIN.replace(" (s)", ""), "line 3: .*no unit"),
        ("X,CH1\nSequence,Volt\n" + rows("{n},{v}"), "line 3: .*no times"),
        ("Time,CH1\n12:01,0.5\n12:02,0.7\n", "line 2: .*minutes and seconds"),
        ("Time (s)\n0\n1\n", "no channel"),
    ],
)
def test_what_is_ambiguous_is_refused(saved, text, message):
    with pytest.raises(InputError, match=f"file.csv.*{message}"):
        channel_of(saved(text), "1")


@pytest.mark.parametrize(
    ("text", "warning", "times"),
    [
        (PLAIN.replace("0.004", "0.002"), "spreadsheet has rounded", [-0.002, 0, 0.002, 0.002]),
        (rows("{t},{v}"), "taken as seconds", TIMES),
        (PLAIN + "End of data\n", "left out", TIMES),
        ("# Readings in mV\n" + PLAIN.replace(" (V)", ""), 'mentions "mV"', TIMES),
        (PLAIN.replace("(V)", "(1e-3 V)"), "not converted", TIMES),
        ("dt,0.002\nTime Units,ms\n" + PLAIN.replace(" (s)", ""), "another unit", TIMES),
        (PLAIN + "0.0", "cut short", TIMES),
        ("dt = 1 s\nVolt\n" + rows("{v}"), "no start time", [0, 1, 2, 3]),
        (
            "Start time:,12:00:01\nSample interval:,1.0\nReading #,Reading\n" + rows("{late},{v}"),
            "no start time",
            [0, 1, 2, 3],
        ),
        ("x-axis,2,1\nsecond,Volt,Volt\n" + rows("{t},9,{v}"), "of that name", TIMES),
    ],
)
def test_what_was_assumed_is_said(saved, text, warning, times):
    found, warnings = channel_of(saved(text), "1")
    np.testing.assert_allclose(found, [times, VOLTS])
    assert len(warnings) == 1 and warning in warnings[0]


@given(
    st.sampled_from(sorted(LOOK_ALIKES)), st.integers(0, 300), st.text('0,;.\n\t"-e x', max_size=3)
)
def test_damage_never_gives_a_traceback(tmp_path_factory, name, at, junk):
    text, channel = LOOK_ALIKES[name]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text[:at] + junk + text[at + 2 :], encoding="utf-8")
    try:
        (times, values), _ = channel_of(path, channel)
    except InputError:
        return
    assert len(times) == len(values) and (np.diff(times) >= 0).all()


@pytest.mark.parametrize(
    ("name", "count", "first", "step", "value"),
    [
        ("rigol_ds1054z_4ch.csv", 1200, -3e-07, 5e-10, 3.28),
        ("rigol_ds1102e_time_column.csv", 600, -0.00059999997, 2e-06, -1.28),
        ("tektronix_tds1012b_ch1.csv", 2500, -2.8e-05, 2e-07, -9.8),
        ("keysight_2ch.csv", 2000, -1e-06, 1e-09, -0.00040201005),
        ("keysight_resaved_rounded_time.csv", 2000, -0.025, 2.50125e-05, 3.17),
        ("siglent_sds1202xe.csv", 8505, 0, 2e-06, 1.16),
        ("picoscope_decimal_comma.csv", 5575, -5.008e-06, 2.504e-06, 12.1259842),
        ("waveforms_ad2.csv", 3228, -0.00774186793, 1.79e-06, 0.0489672819),
        ("labview_decimal_comma_no_time.lvm", 10, 0, 3.90625e-05, 0.914018),
    ],
)
def test_real_exports(outside_data, tmp_path, name, count, first, step, value):
    (times, values), warnings = channel_of(outside_data / "exports" / name, "1", tmp_path)
    found = [len(times), times[0], np.diff(times).mean(), values[0]]
    np.testing.assert_allclose(found, [count, first, step, value], rtol=1e-6)
    assert ["rounded them" in text for text in warnings] == [True] * ("rounded" in name)
