import pytest

from labnet.campaign import Campaign


@pytest.fixture
def build():
    """A campaign from its true edges. Keywords are settings, with __ for the dots."""

    def build(edges, **settings):
        tables = {
            "network": {"edges": list(edges), "dictionary": ["x"]},
            "experiment": {"shots": 5, "interval": 0.1, "samples": 11},
            "simulation": {"edges": edges},
        }
        return Campaign.from_dict(tables).with_settings(_dotted(settings))

    return build


@pytest.fixture
def example(examples):
    def example(name, **settings):
        short = {"experiment.samples": 8, "experiment.interval": 0.01}
        return Campaign.load(examples / f"{name}.toml").with_settings(short | _dotted(settings))

    return example


def _dotted(settings):
    return {key.replace("__", "."): value for key, value in settings.items()}
