from functools import cache
from pathlib import Path

import pytest

from benchmarks.reference import run_design
from labnet.campaign import Campaign
from labnet.formats.table.reader import read_table


@pytest.fixture(scope="session")
def acquired(examples):
    """An example campaign at some noise, and its shots."""

    @cache
    def acquire(name, noise=1e-3, seed=1):
        campaign = Campaign.load(examples / f"{name}.toml")
        campaign = campaign.with_settings({"simulation.noise": noise, "seed": seed})
        return campaign, tuple(run_design(campaign))

    return acquire


def loaded(folder, settings):
    campaign = Campaign.load(folder / "campaign.toml").with_settings(settings or {})
    return campaign, read_table(folder / "shots.csv", campaign).shots


@pytest.fixture(scope="session")
def case():
    """A campaign and its shots, from tests/data/fit."""
    return lambda name, settings=None: loaded(
        Path(__file__).parents[1] / "data" / "fit" / name, settings
    )


@pytest.fixture(scope="session")
def published(outside_data):
    return lambda name, settings=None: loaded(outside_data / "problems" / name, settings)
