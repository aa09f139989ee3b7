"""Every class of device error, as something that goes wrong on an emulated bench."""

from contextlib import contextmanager
from dataclasses import dataclass

from labnet import Campaign, InputError
from labnet.errors import WireFault
from labnet_drivers.instruments.board import Board
from labnet_drivers.instruments.ne1000 import Ne1000
from labnet_firmware_sim.bench import Bench


@dataclass
class Mishap:
    example: str
    words: str  # what the user must be told
    status: int = 1
    shots: int = 2  # that are stored first
    strikes: tuple = ()  # a driver's method, and what happens in place of it from the third shot


def throw(error):
    def thrower(*_, **__):
        raise error

    return thrower


def stall(bench, driver, method):
    bench.emulators["pump"].pump(0).raise_alarm("S", "P")
    return method(driver)


def on_board(method, error, words, status=1):
    return Mishap("path3-board", words, status, strikes=(Board, method, throw(error)))


MISHAPS = {
    "swapped addresses": Mishap("path3-visa", "Correct the address or the driver", shots=0),
    "stalled pump": Mishap("pump", "Pump 0 has stalled", strikes=(Ne1000, "delivered", stall)),
    "dead wire": on_board("read_now", WireFault("Silence."), "Gave up design shot 3 after 7"),
    "system error": on_board("read_now", PermissionError("Access denied"), "Access denied"),
    "driver's defect": on_board("delivered", KeyError("x"), "driver's author"),
    "refused setting": on_board("arm_drive", InputError("Too fast."), "Too fast.", 2),
    "no safe state": on_board("make_safe", WireFault("Silence."), "Switch it off by hand"),
    "broken reset": Mishap("path3-board", "not at rest", strikes=(Board, "reset", lambda *_: None)),
}


@contextmanager
def suffering(name, examples, monkeypatch):
    """The campaign that meets this mishap when it is run with emulated instruments."""
    mishap, begun = MISHAPS[name], []
    start, begin_shot = Bench.__enter__, Bench.begin_shot

    def started(bench):
        start(bench)
        if name == "swapped addresses":
            found = bench.addresses
            found["generator"], found["meter"] = found["meter"], found["generator"]
        return bench

    def counted(bench, *arguments, **options):
        begun.append(None)
        if len(begun) == 3 and mishap.strikes:
            driver, method, instead = mishap.strikes
            usual = getattr(driver, method)
            patch.setattr(driver, method, lambda self, *_, **__: instead(bench, self, usual))
        return begin_shot(bench, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Bench, "__enter__", started)
        patch.setattr(Bench, "begin_shot", counted)
        settings = {"experiment.shots": 6, "experiment.samples": 12}
        yield Campaign.load(examples / f"{mishap.example}.toml").with_settings(settings), mishap
