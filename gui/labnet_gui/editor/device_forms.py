"""What the drivers say of themselves: a form of each one's options, and what to connect where."""

from collections.abc import Iterator
from typing import Any

from PySide6.QtWidgets import QWidget

from labnet.campaign.hardware import DeviceSection
from labnet.errors import LabnetError
from labnet.rig.description import Description, Option, Terminals
from labnet.rig.registry import describe
from labnet_gui.editor.binding import PAIRS, QUOTABLE, RANGE, TEXT, VALUE, Binding, bind, switch
from labnet_gui.editor.draft import Draft, Key
from labnet_gui.editor.fields import form
from labnet_gui.parts.widgets import Label, column

DEVICES = ("devices",)
_TRIGGERS = ("wire", "software")
_RESETS = ("", "line", "rts", "settle", "prompt")
_DIGITS = 32  # room for an instrument's command

Row = tuple[str, Binding, str]


def description_of(draft: Draft, name: str) -> Description | None:
    """None also if the driver is unknown, which the verdict says."""
    try:
        return describe(str(draft.get((*DEVICES, name, "driver"))))
    except LabnetError:
        return None


def as_table(wire: Any) -> dict[str, Any]:
    """A channel is a bare number in the file, unless it has a scale."""
    if isinstance(wire, dict):
        return wire
    return {} if wire is None else {"channel": wire}


def options_sheet(draft: Draft) -> QWidget:
    rows: list[Row | str] = []
    for name in draft.table(DEVICES):
        key, description = (*DEVICES, name), description_of(draft, name)
        rows.append(f"{name}: {description.title}" if description else name)
        if description is None:
            rows.append(("Options", _free_options(draft, key), "See the driver's own manual."))
        else:
            rows += (_option_row(draft, key, option) for option in description.options)
        if description is None or description.trigger:
            trigger = bind(draft, (*key, "trigger"), TEXT, "wire", lambda: _TRIGGERS)
            rows.append(("Trigger", trigger, "Choose software if it is not on the trigger wire."))
    sheet = QWidget()
    fields = form(draft, *rows, roomy=True, digits=_DIGITS)
    sheet.setLayout(
        column(fields if rows else Label("No devices yet", tone="muted"), None, margin=8)
    )
    return sheet


def reset_sheet(draft: Draft) -> QWidget:
    def setting(name: str, hint: str, codec: Any = VALUE) -> Binding:
        return bind(draft, ("reset", name), codec, hint)

    def devices() -> list[str]:
        return ["", *draft.table(DEVICES)]

    fields = form(
        draft,
        (
            "Method",
            bind(draft, ("reset", "method"), TEXT, "automatic", lambda: _RESETS),
            "A device's reset line, an adapter's RTS line, waiting to settle, or a prompt.",
        ),
        (
            "Device",
            bind(draft, ("reset", "device"), TEXT, "the first", devices),
            "For line: the device whose line it is.",
        ),
        ("Address", setting("address", "such as COM4", TEXT), "For rts: the serial adapter."),
        ("Invert", switch(draft, ("reset", "invert")), "For rts: reset while RTS is not asserted."),
        (
            "Hold (s)",
            setting("hold", "automatic"),
            "For rts, how long to reset. For settle, to stay at rest.",
        ),
        ("Timeout (s)", setting("timeout", "automatic"), "For settle: the longest wait."),
        (
            "Message",
            setting("message", "automatic", TEXT),
            "For prompt: what to ask of the operator.",
        ),
        (
            "Tolerance",
            setting("tolerance", "automatic"),
            "How far from 0 a sensor at rest may read.",
        ),
        roomy=True,
    )
    sheet = QWidget()
    sheet.setLayout(column(fields, None, margin=8))
    return sheet


def connections(draft: Draft) -> Iterator[tuple[str, str, str]]:
    """Each lead: the device, its connector, and where the other end goes."""
    described = {name: description_of(draft, name) for name in draft.table(DEVICES)}
    triggered = [
        name
        for name, known in described.items()
        if known and known.trigger and draft.get((*DEVICES, name, "trigger")) != "software"
    ]
    resetter = draft.get(("reset", "device"))
    resetter = resetter or next(
        (n for n, known in described.items() if known and known.reset), None
    )
    for name, known in described.items():
        table = draft.table((*DEVICES, name))
        outputs, inputs = (known.outputs, known.inputs) if known else (None, None)
        for node, wire in draft.table((*DEVICES, name, "actuates")).items():
            yield name, _connector("Output", wire, outputs), f"Drives node {node}"
        for node, wire in draft.table((*DEVICES, name, "measures")).items():
            yield name, _connector("Input", wire, inputs), f"Reads node {node}"
        if "probe" in table:
            probe = _connector("Input", table["probe"], inputs)
            yield name, probe, "The probe, for calibrating"
        if known and name in triggered and len(triggered) > 1:
            others = ", ".join(other for other in triggered if other != name)
            yield name, f"Trigger: {known.trigger}", f"Joins the trigger of {others}"
        if known and name == resetter and draft.get(("reset", "method")) in (None, "line"):
            yield name, f"Reset: {known.reset}", "The network's reset switches"


def _connector(kind: str, wire: Any, terminals: Terminals | None) -> str:
    where = f": {terminals.where}" if terminals else ""
    return f"{kind} {as_table(wire).get('channel', '?')}{where}"


def _option_row(draft: Draft, device: Key, option: Option) -> Row:
    key = (*device, option.key)
    title = option.key.replace("_", " ").capitalize() + f" ({option.unit})" * bool(option.unit)
    codec = {"text": QUOTABLE, "range": RANGE}.get(option.kind, VALUE)
    hint = "required" if option.required else "none"
    if option.default not in (None, "", [], {}):
        hint = codec.show(option.default)
    elif option.example:
        hint = f"such as {option.example}"
    if option.kind == "switch":
        return title, switch(draft, key, option.default is True), option.meaning
    choices = [""] * (option.default is None) + list(map(codec.show, option.choices))
    binding = bind(draft, key, codec, hint, (lambda: choices) if option.choices else None)
    return title, binding, option.meaning


def _free_options(draft: Draft, key: Key) -> Binding:
    """For a driver that does not describe itself."""
    known = DeviceSection.model_fields.keys()

    def read() -> str:
        return PAIRS.show({k: v for k, v in draft.table(key).items() if k not in known})

    def write(text: str) -> None:
        kept = {k: v for k, v in draft.table(key).items() if k in known}
        draft.set(key, kept | PAIRS.parse(text) or None)

    return Binding(key, read, write, "such as gain = 2")
