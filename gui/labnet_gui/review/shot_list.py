"""Every shot with its misfit, to sort, to look at, and to exclude or take back."""

from functools import partial
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np
from PySide6.QtCore import (
    QAbstractTableModel,
    QModelIndex,
    QPersistentModelIndex,
    QPoint,
    Qt,
    Signal,
)
from PySide6.QtGui import QColor, QShowEvent
from PySide6.QtWidgets import QLineEdit, QTableView, QWidget

from labnet.identification.result import Result
from labnet.storage.run import Run
from labnet_gui import theme
from labnet_gui.live.pictures import misfit_of
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import button, column, pop_up, row, tooltip
from labnet_gui.review.marks import Marks

Index = QModelIndex | QPersistentModelIndex
Role = Qt.ItemDataRole

_TITLES = ("Shot", "Misfit", "In the fit", "Note")
_MISFIT = "The root mean square of its residuals, over the noise. A shot that fits has about 1."
_AT_ONCE = 50


class _Judged(NamedTuple):
    misfit: float
    use: str


_UNJUDGED = _Judged(np.nan, "")


class _Rows(QAbstractTableModel):
    """It sorts itself: a proxy would call Python for each comparison."""

    def __init__(self, marks: Marks) -> None:
        super().__init__(marks)
        self._marks = marks
        self.judged: dict[int, _Judged] = {}
        self.order: list[int] = []  # the shots' indices, as they are listed
        self._sorting = 1, Qt.SortOrder.DescendingOrder

    def set_count(self, count: int) -> None:
        if count < len(self.order):
            self.beginResetModel()
            self.order, self.judged = [], {}
            self.endResetModel()
        if count > len(self.order):
            self.beginInsertRows(QModelIndex(), len(self.order), count - 1)
            self.order += range(len(self.order), count)
            self.endInsertRows()

    def resort(self) -> None:
        self.sort(*self._sorting)

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        def key(shot: int) -> Any:
            if column == 1:
                misfit = self.judged.get(shot, _UNJUDGED).misfit
                return misfit if misfit >= 0 else -1.0
            return self._text(shot, column) if column else shot

        self._sorting = column, order
        self.layoutAboutToBeChanged.emit()
        held, before = self.persistentIndexList(), self.order
        self.order = sorted(range(len(before)), key=key, reverse=order == order.DescendingOrder)
        places = {shot: at for at, shot in enumerate(self.order)}
        moved = [self.index(places[before[at.row()]], at.column()) for at in held]
        self.changePersistentIndexList(held, moved)  # the selection follows its shots
        self.layoutChanged.emit()

    def rowCount(self, parent: Index | None = None) -> int:
        return len(self.order)

    def columnCount(self, parent: Index | None = None) -> int:
        return len(_TITLES)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        if role == Role.ToolTipRole and section == 1:
            return _MISFIT
        wanted = role == Role.DisplayRole and orientation == Qt.Orientation.Horizontal
        return _TITLES[section] if wanted else None

    def data(self, index: Index, role: int = 0) -> Any:
        shot = self.order[index.row()]
        if role == Role.DisplayRole:
            return self._text(shot, index.column())
        if role == Role.ToolTipRole:
            return tooltip(self._text(shot, index.column()))
        if role == Role.ForegroundRole and shot in self._marks.excluded:
            return QColor(theme.current().warning)
        return None

    def _text(self, shot: int, column: int) -> str:
        misfit, use = self.judged.get(shot, _UNJUDGED)
        use = "excluded" if shot in self._marks.excluded else use
        shown = "" if np.isnan(misfit) else f"{misfit:.3g}"
        return (str(shot + 1), shown, use, self._marks.notes.get(shot, ""))[column]


class ShotList(QWidget):
    chosen = Signal(int)  # a shot's index
    failed = Signal(object)  # an Exception

    def __init__(self, marks: Marks) -> None:
        super().__init__()
        self._marks, self._count = marks, 0
        self._result: Result | None = None
        self._judged_by: tuple[Result | None, int] = None, 0
        self.rows, self.view = _Rows(marks), QTableView(showGrid=False, wordWrap=False)
        self.view.setModel(self.rows)
        self.view.setAccessibleName("Shots")
        self.view.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.view.setAlternatingRowColors(True)
        self.view.setTabKeyNavigation(False)
        self.view.verticalHeader().hide()
        self.view.verticalHeader().setMinimumSectionSize(0)
        self.view.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 5)
        header = self.view.horizontalHeader()
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        header.setHighlightSections(False)
        header.setStretchLastSection(True)
        for at, digits in enumerate((9, 11, 14)):
            header.resizeSection(at, self.fontMetrics().horizontalAdvance("0" * digits))
        self.view.sortByColumn(1, Qt.SortOrder.DescendingOrder)
        self.view.setSortingEnabled(True)
        self.view.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.view.customContextMenuRequested.connect(self._show_menu)
        self.reason = QLineEdit(placeholderText="Why? (optional)")
        self.reason.setAccessibleName("Reason")
        self._exclude = button("Exclude", partial(self._mark, "exclude"))
        self._exclude.setToolTip("Leave the selected shots out of the fit. No sample is deleted.")
        self._include = button("Take back", partial(self._mark, "include"))
        controls = row(self.reason, self._exclude, self._include, grow=self.reason)
        self.setLayout(column(self.view, controls, grow=self.view))
        self._judge = Latest(self, self._take, self.failed.emit)
        self.view.selectionModel().selectionChanged.connect(self._update_buttons)
        self.view.selectionModel().currentRowChanged.connect(self._choose)
        marks.changed.connect(self.rows.resort)
        marks.changed.connect(self._update_buttons)
        self._update_buttons()

    def begin(self) -> None:
        self._judge.cancel()
        self._count, self._result, self._judged_by = 0, None, (None, 0)
        self.rows.set_count(0)
        self._update_buttons()

    def set_count(self, count: int) -> None:
        self._count = count
        self._refresh()

    def set_result(self, result: Result) -> None:
        self._result = result
        self._refresh()

    def showEvent(self, event: QShowEvent) -> None:
        self._refresh()

    def _refresh(self) -> None:
        """Predicting every shot costs as much as a step of the fit, so it waits to be seen."""
        if self.isVisible():
            self.rows.set_count(self._count)
            if not self._judge.busy and self._judged_by != (self._result, self._count):
                self._judged_by = self._result, self._count
                self._judge_from(0)

    def _judge_from(self, first: int) -> None:
        result, count = self._judged_by
        if result and self._marks.run:
            self._judge.submit(partial(_judge, self._marks.run, result, first, count))

    def _take(self, judged: dict[int, _Judged]) -> None:
        self.rows.judged |= judged
        self.view.viewport().update()
        if len(judged) == _AT_ONCE:
            self._judge_from(max(judged) + 1)
        else:
            self.rows.resort()
            self._refresh()

    def _selected(self) -> set[int]:
        spans = self.view.selectionModel().selection()
        order = self.rows.order
        return {order[at] for span in spans.toList() for at in range(span.top(), span.bottom() + 1)}

    def _choose(self, at: QModelIndex) -> None:
        if at.isValid():
            self.chosen.emit(self.rows.order[at.row()])

    def _update_buttons(self) -> None:
        self._exclude.setEnabled(bool(self._selected() - self._marks.excluded))
        self._include.setEnabled(bool(self._selected() & self._marks.excluded))

    def _mark(self, action: str) -> None:
        shots = [
            s for s in self._selected() if (s in self._marks.excluded) == (action == "include")
        ]
        self._marks.add(self.reason.text(), self.reason.clear, **{action: shots})

    def _show_menu(self, point: QPoint) -> None:
        offered = [b for b in (self._exclude, self._include) if b.isEnabled()]
        if offered:
            at = self.view.viewport().mapToGlobal(point)
            pop_up(self, at, {each.text(): each.click for each in offered})


def _judge(run: Run, result: Result, first: int, count: int) -> dict[int, _Judged]:
    judged = {}
    for shot in islice(takewhile(lambda s: s.index < count, run.iter_shots(first)), _AT_ONCE):
        left_out = sum(map(len, result.left_out.get(shot.index, {}).values()))
        usable = sum(int(trace.usable.sum()) for trace in shot.traces.values())
        use = "left out" if left_out >= usable else "in part" if left_out else "yes"
        judged[shot.index] = _Judged(misfit_of(shot, result), use)
    return judged
