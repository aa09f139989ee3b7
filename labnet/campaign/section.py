"""What every table of a campaign or calibration file has in common, and its error messages."""

import difflib
import json
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from labnet.campaign.keys import dotted, fault, split_key
from labnet.errors import InputError, did_you_mean

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Model = TypeVar("Model", bound=BaseModel)

_WANTED = {  # by the start of pydantic's error type
    "float": "a number, with a decimal point and no unit",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string_type": 'text in "quotes"',
    "list": "a list in [brackets]",
    "tuple": "a list in [brackets]",
    "dict": "a table of key = value pairs",
    "model": "a table of key = value pairs",
    "greater_than_equal": "a value of at least {ge:,}",
    "greater_than": "a value above {gt:,}",
    "less_than_equal": "a value of at most {le:,}",
    "less_than": "a value below {lt:,}",
    "literal": "{expected}",
}


class Section(BaseModel):
    """Frozen, with no unknown keys and no NaN. A node may be named by a number."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _keep_kinds(cls, given: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        taken = handler(given)
        _refuse_conversion(given, taken, ())
        return taken


def _refuse_conversion(given: Any, taken: Any, key: tuple[str, ...]) -> None:
    """Pydantic would take true for 1; its strict mode would refuse a list for a pair."""
    if isinstance(given, Mapping) and isinstance(taken, Mapping):
        for name, item in zip(given, taken.values(), strict=False):
            _refuse_conversion(given[name], item, (*key, str(name)))
    elif isinstance(given, list | tuple) and isinstance(taken, list | tuple):
        for pair in zip(given, taken, strict=False):
            _refuse_conversion(*pair, key)
    elif isinstance(taken, int | float) and isinstance(given, str | int | float):
        is_switch = isinstance(taken, bool)
        if isinstance(given, str) or isinstance(given, bool) != is_switch:
            wanted = "true or false" if is_switch else "a number"
            unquoted = ", without quotes" * isinstance(given, str)
            message = f"{shown(given)} is not allowed. Give {wanted}{unquoted}."
            raise InputError(message, key=dotted(*key))


def shown(value: Any) -> str:
    """A value much as the file spells it, and short."""
    text = (
        str(value)
        if isinstance(value, float)
        else json.dumps(value, default=str, ensure_ascii=False)
    )
    return text if len(text) <= 60 else text[:57] + "..."


def validate(model: type[Model], data: Any, *, within: tuple[str, ...] = ()) -> Model:
    """Check data against a model. `within` is the key of the table that holds the data."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise explain(error, model, data, within) from None


def explain(
    failure: ValidationError, model: type[BaseModel], data: Any, within: tuple[str, ...] = ()
) -> InputError:
    """The most telling of pydantic's errors, in plain words and with its key."""
    # A misspelt key also makes the right one missing, so it comes first.
    error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    kind, context = error["type"], error.get("ctx", {})
    key: tuple[str, ...] = ()
    for part in error["loc"]:  # which also holds list positions and the names of union members
        if isinstance(data, Mapping) and part in data:
            key, data = (*key, str(part)), data[part]
    if kind == "extra_forbidden":
        return fault((*within, *key), f"there is no such key. {_suggest(model, key, within)}")
    if kind == "missing" and isinstance(name := error["loc"][-1], str):
        close = difflib.get_close_matches(name, map(str, data), n=1, cutoff=0.75)
        remedy = f'Is "{close[0]}" a misspelling of it?' if close else "Add it."
        return fault((*within, *key, name), f"this is missing. {remedy}")
    if cause := context.get("error"):
        inner = getattr(cause, "key", None)
        message = str(cause).removeprefix(f"{inner}: ")
        return fault((*within, *key, *(split_key(inner) if inner else ())), message)
    wanted = next((text for start, text in _WANTED.items() if kind.startswith(start)), None)
    remedy = f"Give {wanted.format(**context)}" if wanted else error["msg"]
    return fault((*within, *key), f"{shown(error['input'])} is not allowed. {remedy}.")


def _tables(kind: Any, key: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    """Each table's key and its own keys. NAME stands for any name."""
    if not get_origin(kind) and isinstance(kind, type) and issubclass(kind, BaseModel):
        yield key, [field.alias or name for name, field in kind.model_fields.items()]
        for name, field in kind.model_fields.items():
            yield from _tables(field.annotation, (*key, name))
    for argument in get_args(kind):
        yield from _tables(argument, (*key, "NAME") if get_origin(kind) is dict else key)


def _suggest(model: type[BaseModel], key: tuple[str, ...], within: tuple[str, ...]) -> str:
    *parents, name = key
    tables = dict(_tables(model, ()))
    here = [
        choice
        for table, names in tables.items()
        if len(table) == len(parents)
        and all(part in ("NAME", given) for part, given in zip(table, parents, strict=True))
        for choice in names
    ]
    homes = [(*within, *table) for table, names in tables.items() if name in names]
    if homes and not difflib.get_close_matches(name, here, cutoff=0.8):
        places = (f"under [{dotted(*at)}]" if at else "above the first table" for at in homes)
        return f"It belongs {' or '.join(places)}."
    return did_you_mean(name[:80], here)
