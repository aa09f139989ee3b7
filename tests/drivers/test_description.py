"""Drivers describe their options and wiring as data."""

import json
from typing import Annotated, Literal

import pytest
from pydantic import Field
from typer.testing import CliRunner

from labnet.cli.app import app
from labnet.errors import InputError
from labnet.rig.registry import describe
from labnet_drivers.instruments.keysight_34465a import Keysight34465A
from labnet_drivers.kit import Description, Section, about


def test_options_are_read_from_the_model_that_checks_them():
    class Options(Section):
        size: Annotated[float, Field(gt=0, le=50), about("The bore", "mm", example="4.7")]
        baud: Literal[300, 9600] = 9600
        tries: Annotated[int, Field(ge=1)] | None = None
        invert: bool = False
        label: str = "a"
        span: tuple[float, float] | None = None
        either: float | dict[int, float] = 1.0

    options = {option.key: option for option in Description("A pump", Options).options}
    kinds = ["number", "choice", "integer", "switch", "text", "range", "value"]
    assert [option.kind for option in options.values()] == kinds
    size = options["size"]
    assert (size.required, size.minimum, size.maximum) == (True, 0, 50)
    assert (size.meaning, size.unit, size.example) == ("The bore", "mm", "4.7")
    assert (options["baud"].choices, options["baud"].default) == ((300, 9600), 9600)
    assert (options["tries"].required, options["tries"].minimum) == (False, 1)


def test_the_command_shows_a_driver():
    text = CliRunner().invoke(app, ["devices", "keysight-33500b"]).output
    assert "channel 1, 2" in text and "max_volts" in text and "Ext Trig" in text
    shown = json.loads(CliRunner().invoke(app, ["devices", "keysight-34465a", "--json"]).output)
    assert shown["description"]["inputs"]["channels"] == [1]
    assert "aperture" in [option["key"] for option in shown["description"]["options"]]


def test_a_description_is_optional(monkeypatch):
    monkeypatch.setattr(Keysight34465A, "description", "an attribute of the driver's own")
    assert describe("keysight-34465a") is None
    with pytest.raises(InputError, match='Did you mean "board"'):
        describe("bord")
