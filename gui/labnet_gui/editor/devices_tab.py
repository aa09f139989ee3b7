"""Editing the devices, their wiring and the reset."""

from itertools import count
from typing import Any

from PySide6.QtWidgets import QLayout, QWidget

from labnet.campaign.hardware import DeviceSection
from labnet.errors import InputError
from labnet.rig.registry import driver_names
from labnet_gui.editor import topology
from labnet_gui.editor.binding import NUMBER, PAIRS, TEXT, Binding, bind, fixed
from labnet_gui.editor.draft import Draft, Key, put
from labnet_gui.editor.fields import Table, form
from labnet_gui.parts.widgets import Label, Message, button, column, row

DEVICES = ("devices",)
_OWN_COLUMNS = DeviceSection.model_fields.keys() - {"trigger"}
_RESETS = ("", "line", "rts", "settle", "prompt")


class DevicesTab(QWidget):
    def __init__(self, draft: Draft, test: QWidget, label: QWidget, calibration: QLayout) -> None:
        super().__init__()
        self._draft = draft
        self.outcome = Message()
        self.unused = Label("Not used with simulated devices", tone="warning")
        self.devices = Table(
            draft,
            {"Name": 12, "Driver": 19, "Address": 0, "Probe channel": 14, "Options": 22},
            self._names,
            self._device_cells,
        )
        self.devices.view.setMaximumHeight(self.fontMetrics().height() * 10)
        wiring = {"Node": 0, "Actuator": 0, "Channel": 9, "Scale": 9}
        wiring |= {"Sensor": 0, "Channel ": 9, "Scale ": 9}
        self.wiring = Table(draft, wiring, lambda: topology.nodes(draft), self._wiring_cells)
        reset = form(
            draft,
            (
                "Reset between shots",
                bind(draft, ("reset", "method"), TEXT, "automatic", lambda: _RESETS),
                "line: a board's reset line. rts: a serial adapter's RTS line. settle: wait "
                "until the sensors are at rest. prompt: ask the operator.",
            ),
            (
                "Reset options",
                self._others(("reset",), {"method"}, 'such as address = "COM4", hold = 0.5'),
                "device, address, hold, invert, message, timeout or tolerance.",
            ),
        )
        reset.addRow(label, calibration)
        bar = row(
            Label("Devices", kind="heading"),
            self.unused,
            None,
            button("Add device", self._add),
            button("Remove device", lambda: self.devices.with_current(self._remove)),
            test,
        )
        scale = Label("Scale: node units per volt, volt-second or millilitre", tone="muted")
        wiring_bar = row(Label("Wiring", kind="heading"), None, scale)
        parts = (bar, self.devices, self.outcome, wiring_bar, self.wiring, reset)
        self.setLayout(column(*parts, grow=self.wiring, margin=10))
        draft.changed.connect(self.outcome.hide)

    def _names(self) -> list[str]:
        return list(self._draft.table(DEVICES))

    def _add(self) -> None:
        name = next(f"device{n}" for n in count(1) if f"device{n}" not in self._names())
        self._draft.set((*DEVICES, name), {"driver": "board"})

    def _remove(self, name: str) -> None:
        with self._draft.editing() as data:
            put(data, (*DEVICES, name), None)
            if self._draft.get(("reset", "device")) == name:
                put(data, ("reset", "device"), None)

    def _rename(self, old: str, new: str) -> None:
        if not new or new in self._names():
            raise InputError("Give each device a name of its own.")
        with self._draft.editing() as data:
            data["devices"] = {new if k == old else k: v for k, v in data["devices"].items()}
            if self._draft.get(("reset", "device")) == old:
                put(data, ("reset", "device"), new)

    def _device_cells(self, name: str) -> list[Binding]:
        draft, key = self._draft, (*DEVICES, name)
        return [
            Binding(DEVICES, lambda: name, lambda new: self._rename(name, new)),
            bind(draft, (*key, "driver"), TEXT, choices=driver_names),
            bind(draft, (*key, "address"), TEXT, "such as COM3"),
            self._channel((*key, "probe"), "channel", "none"),
            self._others(key, _OWN_COLUMNS, "none"),
        ]

    def _wiring_cells(self, node: str) -> list[Binding]:
        return [fixed(node), *self._wire(node, "actuates"), *self._wire(node, "measures")]

    def _wire(self, node: str, role: str) -> list[Binding]:
        draft = self._draft
        owner = next((n for n in self._names() if node in draft.table((*DEVICES, n, role))), "")
        key = (*DEVICES, owner, role, node)

        def move(device: str) -> None:
            wires = draft.table((*DEVICES, device, role)).values()
            taken = [_as_table(wire).get("channel") for wire in wires]
            with draft.editing() as data:
                put(data, key, None)
                if device:
                    put(
                        data,
                        (*DEVICES, device, role, node),
                        next(n for n in count(1) if n not in taken),
                    )

        device = Binding(key, lambda: owner, move, "none", lambda: ["", *self._names()])
        if not owner:
            return [device, fixed(""), fixed("")]
        return [device, self._channel(key, "channel"), self._channel(key, "scale", "1")]

    def _channel(self, key: Key, part: str, hint: str = "") -> Binding:
        """A channel is a bare number in the file, unless it has a scale."""

        def write(text: str) -> None:
            wire = {**_as_table(self._draft.get(key)), part: NUMBER.parse(text)}
            self._draft.set(key, wire.get("channel") if wire.get("scale") is None else wire)

        def read() -> str:
            return str(_as_table(self._draft.get(key)).get(part, ""))

        return Binding((*key, part), read, write, hint)

    def _others(self, key: Key, known: set[str], hint: str) -> Binding:
        """The keys of a table that have no field of their own."""

        def read() -> str:
            return PAIRS.show({k: v for k, v in self._draft.table(key).items() if k not in known})

        def write(text: str) -> None:
            kept = {k: v for k, v in self._draft.table(key).items() if k in known}
            self._draft.set(key, kept | PAIRS.parse(text) or None)

        return Binding(key, read, write, hint)


def _as_table(wire: Any) -> dict[str, Any]:
    if isinstance(wire, dict):
        return wire
    return {} if wire is None else {"channel": wire}
