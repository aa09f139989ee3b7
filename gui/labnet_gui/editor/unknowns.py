"""Editing whole functions, their parameters, and what is known or unknown of the rig."""

from dataclasses import replace

from PySide6.QtWidgets import QWidget

from labnet.model.formulas.expression import unknown_names
from labnet_gui.editor import topology
from labnet_gui.editor.binding import NUMBER, TEXT, VALUE, Binding, bind, fixed
from labnet_gui.editor.draft import Draft, find, put
from labnet_gui.editor.fields import Table
from labnet_gui.editor.topology import PARAMETERS
from labnet_gui.parts.widgets import Label, column

_ABOUT_GAINS = (
    "Type ? for a value that the fit is to find, such as a thermometer's offset in imported data. "
    "A number, as from a data sheet, is taken as exact."
)


def function_cell(draft: Draft, edge: str) -> Binding:
    """It takes the place of the edge's dictionary, and declares the parameters that it names."""
    key = ("network", "functions", edge)

    def write(text: str) -> None:
        before = unknown_names(str(draft.get(key) or ""))
        with draft.editing() as data:
            put(data, key, text or None)
            if text:
                put(data, ("network", "dictionaries", edge), None)
            for name in unknown_names(text):
                if draft.get((*PARAMETERS, name)) is None:
                    put(data, (*PARAMETERS, name), "?")
            tables = [
                find(data, ("network", t)) for t in ("functions", "dictionaries", "dictionary")
            ]
            for name in set(before).difference(unknown_names(str(tables))):
                put(data, (*PARAMETERS, name), None)

    return replace(bind(draft, key, TEXT), write=write)


def parameter_table(draft: Draft) -> Table:
    def cells(name: str) -> list[Binding]:
        hints = {"start": "automatic", "min": "none", "max": "none", "value": "fitted"}
        settings = (_setting(draft, name, part, hint) for part, hint in hints.items())
        return [fixed(name, (*PARAMETERS, name)), *settings]

    return Table(
        draft,
        dict.fromkeys(("Parameter", "Start", "Least", "Greatest", "Fixed at"), 0),
        lambda: list(draft.table(PARAMETERS)),
        cells,
        lambda name: draft.set((*PARAMETERS, name), None),
    )


def _setting(draft: Draft, name: str, part: str, hint: str) -> Binding:
    """One entry of a parameter's table, which a file may shorten to its start or to "?"."""
    key = (*PARAMETERS, name)

    def table() -> dict[str, object]:
        given = draft.get(key)
        return given if isinstance(given, dict) else {} if given == "?" else {"start": given}

    def write(text: str) -> None:
        # A fixed value has no start or bounds.
        kept = {k: v for k, v in table().items() if k != part and "value" not in (k, part)}
        new = kept | {part: NUMBER.parse(text)} if text else kept
        draft.set(key, new if new.keys() - {"start"} else new.get("start", "?"))

    return Binding((*key, part), lambda: str(table().get(part, "")), write, hint)


def gains_tab(draft: Draft) -> QWidget:
    def cells(table: str, ideal: dict[str, str], node: str) -> list[Binding]:
        key = ("calibration", table, node)
        return [fixed(node, key), *(bind(draft, (*key, k), VALUE, v) for k, v in ideal.items())]

    nodes = Table(
        draft,
        dict.fromkeys(("Node", "Input gain", "Leak (1/s)", "Bias (per s)"), 0),
        lambda: topology.nodes(draft),
        lambda node: cells("nodes", {"gain": "1", "leak": "0", "bias": "0"}, node),
    )
    sensors = Table(
        draft,
        dict.fromkeys(("Sensor on", "Gain", "Offset", "Latency (s)"), 0),
        lambda: topology.measured(draft),
        lambda node: cells("sensors", {"gain": "1", "offset": "0", "latency": "0"}, node),
    )
    nodes.setObjectName("node gains")
    sensors.setObjectName("sensor gains")
    tab = QWidget()
    tab.setLayout(
        column(
            Label(_ABOUT_GAINS, tone="muted", wrap=True),
            *(Label("Nodes", kind="heading"), nodes),
            *(Label("Sensors", kind="heading"), sensors),
            margin=10,
        )
    )
    return tab
