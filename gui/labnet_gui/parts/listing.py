"""A read-only table of plain text, which copies to a spreadsheet."""

import re
from collections.abc import Collection, Iterable, Sequence
from heapq import nlargest

from PySide6.QtCore import QEvent, QModelIndex, QPersistentModelIndex, Qt
from PySide6.QtGui import QContextMenuEvent, QHelpEvent, QKeyEvent, QKeySequence
from PySide6.QtWidgets import (
    QApplication,
    QHeaderView,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableWidget,
    QTableWidgetItem,
    QToolTip,
)

from labnet_gui.parts.widgets import elide, pop_up, tooltip


class EdgeDelegate(QStyledItemDelegate):
    """Shortens an edge's name so that both its ends still show."""

    def initStyleOption(
        self, option: QStyleOptionViewItem, index: QModelIndex | QPersistentModelIndex
    ) -> None:
        super().initStyleOption(option, index)
        if "→" in option.text or "->" in option.text:
            option.text = elide(option.text, option.fontMetrics, option.rect.width() - 8)


class Listing(QTableWidget):
    """The columns in `stretch` share the room that the others, sized to their text, leave."""

    def __init__(self, *titles: str, stretch: Collection[int], right: Collection[int] = ()) -> None:
        super().__init__(0, len(titles))
        self._titles, self._stretch, self._right = titles, stretch, right
        self._rows: list[Sequence[str]] = []
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setTabKeyNavigation(False)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setAlternatingRowColors(True)
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(0)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 5)
        self.horizontalHeader().setHighlightSections(False)
        for at, title in enumerate(titles):
            self.setHorizontalHeaderItem(at, self._cell(at, title))
            if at in stretch:
                self.setItemDelegateForColumn(at, EdgeDelegate(self))
                self.horizontalHeader().setSectionResizeMode(at, QHeaderView.ResizeMode.Stretch)

    def fill(self, rows: Iterable[Sequence[str]]) -> None:
        """Show these rows, keeping the selection and the scroll position."""
        before, self._rows = self._rows, list(rows)
        self.setRowCount(len(self._rows))
        for row, texts in enumerate(self._rows):
            for at, text in enumerate(texts):
                if row >= len(before):
                    self.setItem(row, at, self._cell(at, text))
                elif text != before[row][at] and (item := self.item(row, at)):
                    item.setText(text)
        for at, texts in enumerate(zip(self._titles, *self._rows, strict=True)):
            if at not in self._stretch:
                longest = texts[0], *nlargest(4, texts, key=len)
                width = max(map(self.fontMetrics().horizontalAdvance, longest))
                self.setColumnWidth(at, min(width + 20, self.fontMetrics().height() * 14))
        self.viewport().update()  # Qt misses cells that a stretching column has pushed along

    def viewportEvent(self, event: QEvent) -> bool:
        if isinstance(event, QHelpEvent) and (item := self.itemAt(event.pos())):
            QToolTip.showText(event.globalPos(), tooltip(item.text()), self)
            return True
        return super().viewportEvent(event)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.matches(QKeySequence.StandardKey.Copy):
            self._copy({index.row() for index in self.selectedIndexes()})
        else:
            super().keyPressEvent(event)

    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        chosen = {index.row() for index in self.selectedIndexes()}
        entries = {"Copy": lambda: self._copy(chosen)} if chosen else {}
        entries["Copy all"] = lambda: self._copy(range(self.rowCount()))
        pop_up(self, event.globalPos(), entries)

    def _copy(self, rows: Iterable[int]) -> None:
        shown = [at for at in range(self.columnCount()) if not self.isColumnHidden(at)]
        lines = ("\t".join(_inert(self._rows[row][at]) for at in shown) for row in sorted(rows))
        QApplication.clipboard().setText("\n".join(lines))

    def _cell(self, at: int, text: str) -> QTableWidgetItem:
        side = Qt.AlignmentFlag.AlignRight if at in self._right else Qt.AlignmentFlag.AlignLeft
        item = QTableWidgetItem(text)
        item.setTextAlignment(side | Qt.AlignmentFlag.AlignVCenter)
        return item


def _inert(text: str) -> str:
    """A spreadsheet would run a name such as =1+1."""
    is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not is_number else text
