import pytest

from benchmarks.calibration import example


@pytest.fixture
def rig():
    """The imperfect path, with few shots and samples, and with any other settings."""

    def make(settings=(), *, actuated=None):
        settings = {"experiment.interval": 0.05, "experiment.samples": 21} | dict(settings)
        if actuated:
            channels = {node: number for number, node in enumerate(actuated, 1)}
            device = {"driver": "simulated", "actuates": channels, "measures": {"3": 1}}
            settings["devices"] = {"rig": device}
        return example("path3-imperfect").with_settings({"calibration.shots": 18} | settings)

    return make
