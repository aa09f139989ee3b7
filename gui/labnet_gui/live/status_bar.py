"""A run's state, its progress and its devices, in one line."""

from PySide6.QtWidgets import QProgressBar, QWidget

from labnet.acquisition.events import DeviceStatus
from labnet_gui.parts.widgets import Label, counted, duration, row, tooltip

_TONES = {
    "finished": "good",
    "connected": "good",
    "failed": "danger",
    "damaged": "danger",
    "closed": "muted",
    **dict.fromkeys(("paused", "stopping", "stopped", "interrupted", "retrying"), "warning"),
}


class StatusBar(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.state, self.count, self.devices = Label(kind="chip"), Label(), Label(kind="chip")
        self.bar = QProgressBar(textVisible=False)
        self.bar.setAccessibleName("Progress")
        # Fixed widths, or every new count would lay the whole page out again.
        self.count.setFixedWidth(self.fontMetrics().horizontalAdvance("0" * 36))
        self.count.setFixedHeight(self.count.sizeHint().height())
        self._statuses: dict[str, str] = {}
        self._progress: tuple[int, int, float | None] = (0, 0, None)
        self.setLayout(row(self.state, self.bar, self.count, self.devices, grow=self.bar))

    def begin(self, rig_kind: str) -> None:
        self._statuses, self._kind = {}, rig_kind
        self.devices.mark(
            "Imported" if rig_kind == "imported" else f"{rig_kind.capitalize()} rig", "muted"
        )
        self.show_progress(0, 0, None)

    def show_state(self, state: str, words: str = "") -> None:
        self.state.mark(words or state.capitalize(), _TONES.get(state, "info"))
        if state != "running":
            self.show_progress(*self._progress[:2], None)

    def show_progress(self, done: int, total: int, seconds_left: float | None) -> None:
        self._progress = done, total, seconds_left
        self.bar.setRange(0, max(total, done, 1))
        self.bar.setValue(done)
        left = f", {duration(seconds_left)} left" if seconds_left and done < total else ""
        self.count.setText(
            f"{done:,} of {counted(max(total, done), 'shot')}{left}" if total or done else ""
        )

    def show_device(self, event: DeviceStatus) -> None:
        """Show the device that is worst off."""
        if (self._statuses.get(event.device), event.status) != ("failed", "closed"):
            self._statuses[event.device] = event.status
        order = ("failed", "retrying", "connected", "closed")
        name = min(self._statuses, key=lambda device: order.index(self._statuses[device]))
        status = self._statuses[name]
        who = name[:24] if status in order[:2] else f"{self._kind.capitalize()} rig"
        self.devices.mark(f"{who}: {status}", _TONES[status])
        self.devices.setToolTip(tooltip("\n".join(f"{k}: {v}" for k, v in self._statuses.items())))
