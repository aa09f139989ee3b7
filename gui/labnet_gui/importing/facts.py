"""Fields for what a file cannot say. Each is an option of `labnet import`, which messages name."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QCheckBox, QComboBox, QGridLayout, QLineEdit, QWidget

from labnet.formats.clock import ORDERS
from labnet.formats.columns.options import Options, parse_by_node, parse_doses
from labnet_gui.parts.widgets import Label


def _items(line: QLineEdit) -> list[str]:
    return [item.strip() for item in line.text().split(";") if item.strip()]


class Facts(QWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.x0 = QLineEdit(placeholderText="node=0.5; other=1,2,?")
        self.inputs = QLineEdit(placeholderText="node=2")
        self.doses = QLineEdit(placeholderText="node=100@12h")
        self.missing = QLineEdit(placeholderText="BLQ; <*")
        self.interval = QLineEdit(placeholderText="from the file")
        self.dates, self.sheet = QComboBox(), QComboBox()
        for order, words in {"": "from the file", **ORDERS}.items():
            self.dates.addItem(words, order)
        self.from_start = QCheckBox("Count each shot's time from its first row (--from-start)")
        self.from_start.clicked.connect(self.changed)
        self.show_sheets([])
        fields: dict[str, QLineEdit | QComboBox] = {
            "Initial states (--x0)": self.x0,
            "Held inputs (--input)": self.inputs,
            "Doses (--dose)": self.doses,
            "Missing marks (--missing)": self.missing,
            "Time between rows (--interval)": self.interval,
            "Order of dates (--dates)": self.dates,
            "Sheet (--sheet)": self.sheet,
        }
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(6)
        for at, (title, field) in enumerate(fields.items()):
            field.setAccessibleName(title)
            edited = field.textEdited if isinstance(field, QLineEdit) else field.activated
            edited.connect(self.changed)
            grid.addWidget(Label(title), at // 3, at % 3 * 2)
            grid.addWidget(field, at // 3, at % 3 * 2 + 1)
            grid.setColumnStretch(at % 3 * 2 + 1, 1)
        grid.addWidget(self.from_start, 2, 2, 1, 4)

    def show_sheets(self, names: list[str]) -> None:
        sheets = {"": "the only one"}
        if len(names) > 1:
            sheets = {"": "Choose…", **{name: name for name in names}, "*": "All of them"}
        if list(sheets) != [self.sheet.itemData(at) for at in range(self.sheet.count())]:
            self.sheet.clear()
            for data, words in sheets.items():
                self.sheet.addItem(words, data)
        self.sheet.setEnabled(len(names) > 1)

    def options(self, columns: dict[str, str]) -> Options:
        return Options(
            columns=columns,
            x0=parse_by_node(_items(self.x0), "--x0"),
            inputs=parse_by_node(_items(self.inputs), "--input"),
            doses=parse_doses(_items(self.doses)),
            missing=_items(self.missing),
            from_start=self.from_start.isChecked(),
            interval=self.interval.text().strip() or None,
            dates=self.dates.currentData(),
            sheet=self.sheet.currentData(),
        )
