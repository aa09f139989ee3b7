import json

import pytest

import labnet
from labnet.cli.app import main
from labnet.rig.rig import Rig


@pytest.fixture
def campaign():
    """Two stages of 10 shots, on a chain whose edges are known exactly."""
    return labnet.Campaign(
        seed=1,
        network={"edges": ["a -> b", "b -> c"], "dictionary": ["x", "x^2"]},
        experiment={"shots": 10, "interval": 0.1, "samples": 11},
        simulation={"noise": 1e-3, "edges": {"a -> b": "-x + 0.5*x^2", "b -> c": "2*x"}},
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.labnet"


@pytest.fixture
def before_shot(monkeypatch):
    """Have something happen on the rig's thread, once, just before the shot with an index."""
    actions, shoot = {}, Rig.shoot

    def hooked(rig, index, plan, **options):
        if "kind" not in options and index in actions:
            actions.pop(index)()
        return shoot(rig, index, plan, **options)

    monkeypatch.setattr(Rig, "shoot", hooked)
    return actions.__setitem__


@pytest.fixture
def stop_at(before_shot):
    def run_until(scheduler, index):
        before_shot(index, scheduler.stop)
        return scheduler.run()

    return run_until


@pytest.fixture
def table(tmp_path):
    def exported(run):
        labnet.export(run, tmp_path / "exported.csv")
        return (tmp_path / "exported.csv").read_bytes()

    return exported


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command line in a fresh folder: its status, output (parsed if JSON) and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in words else out, err

    return call
