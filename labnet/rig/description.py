"""What a driver says of itself, as data: its options and its wiring.

A driver has a `Description` as its class attribute `description`. The options' keys, kinds, bounds
and defaults are read from the model that checks them, so the two cannot disagree.
"""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from pydantic import BaseModel, Field
from pydantic.fields import FieldInfo

# "value" is anything else that TOML can spell, such as a list, a table or a choice of forms.
Kind = Literal["number", "integer", "switch", "text", "choice", "range", "value"]
_KINDS: dict[str, Kind] = {
    "number": "number",
    "integer": "integer",
    "boolean": "switch",
    "string": "text",
}


def about(meaning: str, unit: str = "", *, example: str = "") -> FieldInfo:
    """Explain an option: `hold: Annotated[Positive, about("How long to reset", "s")] = 0.05`."""
    return Field(description=meaning, json_schema_extra={"unit": unit, "example": example})


@dataclass(frozen=True)
class Option:
    """One of a driver's own keys in its [devices] table."""

    key: str
    kind: Kind
    meaning: str
    unit: str
    example: str  # as TOML spells it
    required: bool
    default: Any  # None: absent
    choices: tuple[Any, ...]
    minimum: float | None  # for showing; the driver is the judge of a value
    maximum: float | None


@dataclass(frozen=True)
class Terminals:
    """A device's outputs or its inputs."""

    channels: tuple[int, ...] | None  # None: any number, as the instrument or the table decides
    where: str  # the connectors, in words
    unit: str = "V"


@dataclass(frozen=True)
class Description:
    title: str
    model: type[BaseModel] | None = None  # what the driver gives to `read_options`
    address: str = ""  # an example; empty if it takes none
    outputs: Terminals | None = None
    inputs: Terminals | None = None
    trigger: str = ""  # the connector for the trigger wire; empty if it has none
    reset: str = ""  # the same for the reset line
    extra: str = ""  # the optional part of labnet that it needs

    @property
    def options(self) -> tuple[Option, ...]:
        if self.model is None:
            return ()
        schema = self.model.model_json_schema()
        return tuple(
            _option(key, entry, key in schema.get("required", ()))
            for key, entry in schema["properties"].items()
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for JSON."""
        data = asdict(self)
        del data["model"]
        return data | {"options": [asdict(option) for option in self.options]}


def _option(key: str, entry: dict[str, Any], required: bool) -> Option:
    forms = [form for form in entry.get("anyOf", [entry]) if form.get("type") != "null"]
    form = entry | forms[0] if len(forms) == 1 else {}
    choices = tuple(form.get("enum", [form["const"]] if "const" in form else ()))
    is_pair = [item.get("type") for item in form.get("prefixItems", ())] == ["number", "number"]
    return Option(
        key,
        "choice" if choices else "range" if is_pair else _KINDS.get(form.get("type", ""), "value"),
        entry.get("description", ""),
        entry.get("unit", ""),
        entry.get("example", ""),
        required,
        entry.get("default"),
        choices,
        form.get("minimum", form.get("exclusiveMinimum")),
        form.get("maximum", form.get("exclusiveMaximum")),
    )
