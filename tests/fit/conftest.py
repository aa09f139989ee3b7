from functools import cache

import pytest

from benchmarks.reference import run_design
from labnet.campaign import Campaign


@pytest.fixture(scope="session")
def acquired(examples):
    """An example campaign at some noise, and its shots."""

    @cache
    def acquire(name, noise=1e-3, seed=1):
        campaign = Campaign.load(examples / f"{name}.toml")
        campaign = campaign.with_settings({"simulation.noise": noise, "seed": seed})
        return campaign, tuple(run_design(campaign))

    return acquire
