"""A file's first rows, with a menu above each column that says what it holds."""

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QComboBox, QLineEdit, QTableWidget, QTableWidgetItem

from labnet.formats.table.preview import Glimpse
from labnet.formats.table.summary import Table
from labnet.model.network import Network
from labnet_gui.parts.widgets import tooltip

_MOST_COLUMNS = 200
_PLAIN = {
    "time": "Time",
    "date": "Date",
    "fraction": "Fraction of a second",
    "shot": "Shot",
    "node": "Node's name",
    "value": "Value of that node",
    "file": "File",
    "flag": "Flag",
    "ignore": "Leave out",
}
_BY_NODE = {"x0": "Initial state of", "u": "Input to", "dose": "Dose into"}


def _choices(network: Network | None) -> dict[str, str]:
    """Each meaning, and its words."""
    measured, nodes = (network.measured, network.nodes) if network else ((), ())
    return (
        {f"y:{node}": f"Reading of {node}" for node in measured}
        | _PLAIN
        | {
            f"{kind}:{node}": f"{words} {node}"
            for kind, words in _BY_NODE.items()
            for node in nodes
        }
        | {f"sd:{node}": f"Deviation of {node}" for node in measured}
    )


class ColumnTable(QTableWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.setAccessibleName("Columns")
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setSelectionMode(QTableWidget.SelectionMode.NoSelection)
        self.setTabKeyNavigation(False)
        self.setAlternatingRowColors(True)
        self.meanings: dict[str, QComboBox] = {}  # by the column's title
        self.units: dict[str, QLineEdit] = {}
        self._shown: object = None
        self._choices: dict[str, str] = {}

    def said(self) -> dict[str, str]:
        """What the user chose, as `--column` takes it."""
        said = {}
        for title, box in self.meanings.items():
            unit = self.units[title].text().strip()
            if text := f"{box.currentData()} {unit and f'({unit})'}".strip():
                said[title] = text
        return said

    def show_columns(self, columns: list[Glimpse], network: Network | None) -> None:
        """Choices stay with the columns that are still there."""
        columns, choices = columns[:_MOST_COLUMNS], _choices(network)
        shown = [(column.title, column.heading, column.cells) for column in columns]
        if (shown, choices) == (self._shown, self._choices):
            return
        self._shown, self._choices = shown, choices
        before = {t: (box.currentData(), self.units[t].text()) for t, box in self.meanings.items()}
        self.meanings, self.units = {}, {}
        self.setColumnCount(0)
        self.setColumnCount(len(columns))
        rows = max((len(column.cells) for column in columns), default=0)
        self.setRowCount(rows + 2 * bool(columns))
        self.setVerticalHeaderLabels(["Holds (--column)", "Unit", *map(str, range(1, rows + 1))])
        height = self.fontMetrics().height()
        for at, column in enumerate(columns):
            heading = QTableWidgetItem(column.heading)
            heading.setToolTip(tooltip(column.heading))
            self.setHorizontalHeaderItem(at, heading)
            self._add_controls(at, column, *before.get(column.title, ("", "")))
            for row, text in enumerate(column.cells, 2):
                cell = QTableWidgetItem(text)
                cell.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
                self.setItem(row, at, cell)
            texts = column.heading, *column.cells[:3]
            width = max(map(self.fontMetrics().horizontalAdvance, texts)) + 2 * height
            self.setColumnWidth(at, min(max(width, 11 * height), 18 * height))
        for row in range(self.rowCount()):
            self.setRowHeight(row, height + (12 if row < 2 else 5))

    def show_understood(self, columns: list[Glimpse], table: Table | None) -> None:
        """A menu that the user has not touched shows what labnet takes the column for."""
        found = {each.heading: each.meaning for each in table.columns} if table else {}
        for column in columns[:_MOST_COLUMNS]:
            meaning = found.get(column.title, found.get(column.heading, "time" * column.is_time))
            box = self.meanings[column.title]
            words = (
                "As the file says" if box.currentIndex() else self._choices.get(meaning, meaning)
            )
            box.setItemText(0, f"({words})" if words else "Choose…")

    def _add_controls(self, at: int, column: Glimpse, meaning: str, unit: str) -> None:
        box = self.meanings[column.title] = QComboBox()
        box.setAccessibleName(f"What {column.heading} holds")
        box.setMaxVisibleItems(24)
        for data, words in {"": "", **self._choices}.items():
            box.addItem(words, data)
        box.setCurrentIndex(max(box.findData(meaning), 0))
        box.activated.connect(self.changed)
        line = self.units[column.title] = QLineEdit(unit, placeholderText="as headed")
        line.setAccessibleName(f"The unit of {column.heading}")
        line.textEdited.connect(self.changed)
        self.setCellWidget(0, at, box)
        self.setCellWidget(1, at, line)
