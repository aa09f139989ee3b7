"""Editing the devices, their wiring and the reset."""

from dataclasses import replace
from itertools import count

from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QLayout, QTabWidget, QWidget

from labnet.campaign.hardware import DeviceSection
from labnet.errors import InputError, LabnetError
from labnet.rig.registry import describe, driver_names
from labnet_gui.editor import topology
from labnet_gui.editor.binding import NUMBER, TEXT, Binding, bind, fixed
from labnet_gui.editor.device_forms import (
    DEVICES,
    as_table,
    connections,
    options_sheet,
    reset_sheet,
)
from labnet_gui.editor.draft import Draft, Key, put
from labnet_gui.editor.fields import Table
from labnet_gui.parts import dialogs
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import Label, Message, button, column, row, scrolling


class DevicesTab(QWidget):
    """The page brings the buttons that need the rig, and the calibration's row."""

    def __init__(self, draft: Draft, rig_buttons: QLayout, calibration: QLayout) -> None:
        super().__init__()
        self._draft = draft
        self._addresses: dict[str, str] = {}  # of this computer, each with a remark
        self._drivers_shown: object = None
        self.outcome = Message()
        self.unused = Label("Not used with simulated devices", tone="warning")
        self.devices = Table(
            draft,
            {"Name": 14, "Driver": 21, "Address": 0, "Probe channel": 15},
            self._names,
            self._device_cells,
            self._remove,
        )
        self.devices.view.setFixedHeight(self.fontMetrics().height() * 8)
        wiring = {"Node": 0, "Actuator": 0, "Channel": 9, "Scale": 9}
        wiring |= {"Sensor": 0, "Channel ": 9, "Scale ": 9}
        self.wiring = Table(draft, wiring, lambda: topology.nodes(draft), self._wiring_cells)
        scale = Label("Scale is in node units per volt, volt-second or millilitre.", tone="muted")
        wires = QWidget()
        wires.setLayout(column(self.wiring, scale, grow=self.wiring, margin=6))
        self.options = scrolling(QWidget())
        self.leads = Listing("Device", "Connector", "Other end", stretch=(1,))
        self.leads.setWordWrap(True)
        self.parts = QTabWidget()
        self.parts.addTab(wires, "Wiring")
        self.parts.addTab(self.options, "Options")
        self.parts.addTab(scrolling(reset_sheet(draft)), "Reset")
        self.parts.addTab(self.leads, "What to connect")
        self.parts.currentChanged.connect(lambda: self.leads.resizeRowsToContents())
        bar = row(
            button("Add device", self._add),
            button("Remove device", lambda: self.devices.with_current(self._remove)),
            button("Find addresses", lambda: self._find(aloud=True)),
            None,
            rig_buttons,
        )
        parts = (bar, self.unused, self.devices, self.outcome, self.parts, calibration)
        self.setLayout(column(*parts, grow=self.parts, margin=10))
        self._finder = Latest(self, self._found, lambda e: self.outcome.say(dialogs.describe(e)))
        draft.changed.connect(self.outcome.hide)

    def follow_drivers(self) -> None:
        """Call it once the draft is judged: that has imported the drivers, on another thread."""
        drivers = [(name, self._draft.get((*DEVICES, name, "driver"))) for name in self._names()]
        if drivers != self._drivers_shown:
            self._drivers_shown, sheet = drivers, options_sheet(self._draft)
            sheet.setProperty("kind", "sheet")
            self.options.setWidget(sheet)
        self.leads.fill(connections(self._draft))
        self.leads.resizeRowsToContents()

    def showEvent(self, event: QShowEvent) -> None:
        self._find(aloud=False)

    def _find(self, *, aloud: bool) -> None:
        """It writes to no device, and does not search the network."""

        def work() -> tuple[dict[str, str], str]:
            from labnet_drivers.transports.discovery import discover

            inventory = discover()
            addresses = {
                each.address: each.description + f" (perhaps {each.driver})" * bool(each.driver)
                for each in (*inventory.ports, *inventory.instruments)
            }
            news = f"Addresses found: {len(addresses)}. Click an Address cell to pick one, or type "
            news += "that of an instrument on the network."
            return addresses, "\n".join([news, *inventory.notes]) * aloud

        self._finder.submit(work)

    def _found(self, found: tuple[dict[str, str], str]) -> None:
        self._addresses, news = found
        if news:
            self.outcome.say(news, "info")

    def _names(self) -> list[str]:
        return list(self._draft.table(DEVICES))

    def _add(self) -> None:
        name = next(f"device{n}" for n in count(1) if f"device{n}" not in self._names())
        self._draft.set((*DEVICES, name), {"driver": "board"})
        self.devices.select(name)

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

    def _set_driver(self, name: str, driver: str) -> None:
        """The old driver's options go, but for those that the new one has too."""
        try:
            description = describe(driver)
        except LabnetError:  # the verdict will say so
            description = None
        table = self._draft.table((*DEVICES, name))
        if description:
            kept = {*DeviceSection.model_fields, *(option.key for option in description.options)}
            table = {key: value for key, value in table.items() if key in kept}
        with self._draft.editing() as data:
            put(data, (*DEVICES, name), table | {"driver": driver})

    def _device_cells(self, name: str) -> list[Binding]:
        draft, key = self._draft, (*DEVICES, name)
        driver = bind(draft, (*key, "driver"), TEXT, choices=driver_names)
        address = bind(draft, (*key, "address"), TEXT, "click to pick or type")
        return [
            Binding(key, lambda: name, lambda new: self._rename(name, new)),
            replace(driver, write=lambda new: self._set_driver(name, new)),
            replace(address, suggestions=lambda: self._addresses),
            self._channel((*key, "probe"), "channel", "none"),
        ]

    def _wiring_cells(self, node: str) -> list[Binding]:
        return [fixed(node), *self._wire(node, "actuates"), *self._wire(node, "measures")]

    def _wire(self, node: str, role: str) -> list[Binding]:
        draft = self._draft
        owner = next((n for n in self._names() if node in draft.table((*DEVICES, n, role))), "")
        key = (*DEVICES, owner, role, node)

        def move(device: str) -> None:
            wires = draft.table((*DEVICES, device, role)).values()
            taken = [as_table(wire).get("channel") for wire in wires]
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
        def write(text: str) -> None:
            wire = {**as_table(self._draft.get(key)), part: NUMBER.parse(text)}
            self._draft.set(key, wire.get("channel") if wire.get("scale") is None else wire)

        def read() -> str:
            return str(as_table(self._draft.get(key)).get(part, ""))

        return Binding((*key, part), read, write, hint)
