import numpy as np
import pytest

from labnet.campaign import Campaign
from labnet_drivers.simulation.plant import Plant


@pytest.mark.parametrize("size", [1e-4, 1.0, 300.0])
def test_two_levels_meet_as_torricelli_says_and_then_stay_together(size):
    campaign = Campaign(
        network={"flows": ["1 -> 2"]},
        experiment={"amplitude": size},
        simulation={"edges": {"1 -> 2": f"{size**0.5}*signed_sqrt(x - x[2])"}},
    )
    times = np.linspace(0.1, 5, 50)
    states = Plant(campaign).flow(np.array([size, 0.0]), np.zeros(2), times) / size
    assert states[:, 0] == pytest.approx((1 + (1 - times).clip(0) ** 2) / 2, abs=2e-7)
