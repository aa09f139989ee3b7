"""The examples in the manual's pages on connecting a rig."""

import re
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from labnet import Campaign, ShotPlan
from labnet.rig import opening
from labnet.rig.clock import RigClock, VirtualTime
from labnet.rig.registry import describe, driver_names
from labnet.rig.rig import open_rig
from labnet_drivers.contract import replay

DOCS = Path(__file__).parents[2] / "docs"


def blocks(language, *pages):
    text = "".join((DOCS / f"{page}.md").read_text("utf-8") for page in pages)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    "devices",
    [tomllib.loads(text)["devices"] for text in blocks("toml", "rig", "any-instrument", "nidaqmx")],
    ids="+".join,
)
def test_each_table_fires_a_true_shot(examples, devices):
    for table in devices.values():
        if extra := describe(table["driver"]).extra:
            pytest.importorskip(extra)
    campaign = Campaign.load(examples / "path3.toml").with_settings({"devices": devices})
    with open_rig(campaign, emulate=True) as rig:
        shot = rig.shoot(0, ShotPlan({"1": 0.1}))
    truth = replay(campaign, shot)["3"]
    assert truth[-1] > 1 and np.abs(shot.traces["3"].values - truth).max() < 0.01


def test_the_two_functions_identify_a_network(monkeypatch, tmp_path):
    """Two edges into node 3, with gains of 2 and -1, in closed form."""
    time, random, edges = VirtualTime(), np.random.default_rng(0), []
    monkeypatch.setattr(opening, "RigClock", lambda cancel, _: RigClock(cancel, time))
    monkeypatch.chdir(tmp_path)

    def set_volts(channel, value):
        before = sum(change for _, n, change in edges if n == channel)
        edges.append((time.now(), channel, value - before))

    def get_volts(_):
        parts = ((0, 2, -1)[n] * change * (time.now() - at) ** 2 / 2 for at, n, change in edges)
        return sum(parts) + random.normal(0, 1e-5)

    network = {"edges": ["1 -> 3", "2 -> 3"], "dictionary": ["x"]}
    Campaign(network=network, experiment={"shots": 5, "interval": 0.1, "samples": 5}).save(
        "rig.toml"
    )
    script = {}
    exec(*blocks("python", "any-instrument"), script)
    box = SimpleNamespace(set_volts=set_volts, get_volts=get_volts, discharge=edges.clear)
    assert script["run_on"](box).values == pytest.approx([2, -1], abs=1e-3)


def test_the_first_table_has_every_driver_and_each_explains_its_options():
    table = (DOCS / "rig.md").read_text("utf-8").split("\n\n")[1]
    for driver in set(driver_names()) - {"simulated"}:
        assert f'`"{driver}"`' in table
        assert all(option.meaning for option in describe(driver).options), driver
