"""Fields and tables that edit a draft, each with room for its own error."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from PySide6.QtCore import QAbstractTableModel, QModelIndex, QPersistentModelIndex, QPoint, Qt
from PySide6.QtGui import QColor, QKeySequence, QShortcut
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFormLayout,
    QHeaderView,
    QLineEdit,
    QScrollArea,
    QStyleOptionViewItem,
    QTableView,
    QTabWidget,
    QWidget,
)

from labnet.campaign.keys import dotted, split_key
from labnet.errors import InputError
from labnet_gui import theme
from labnet_gui.editor.binding import Binding
from labnet_gui.editor.draft import Draft, Key
from labnet_gui.parts.listing import EdgeDelegate
from labnet_gui.parts.widgets import (
    Choice,
    ElidedLabel,
    Label,
    Message,
    column,
    pop_up,
    restyle,
    row,
    tooltip,
)
from labnet_gui.parts.wording import in_window_words

Index = QModelIndex | QPersistentModelIndex
Role = Qt.ItemDataRole


class Editor(QWidget):
    """What the set-up page needs of a field or a table, to put an error beside its cause."""

    def __init__(self) -> None:
        super().__init__()
        self.error = Message(kind="")
        self.refused = False  # what was typed never reached the draft, so the error must stay

    def claim(self, faulty: Key) -> float:
        raise NotImplementedError

    def blame(self, faulty: Key, message: str) -> None:
        """Show an error, or with no message clear it."""
        raise NotImplementedError

    def attempt(self, edit: Callable[[], object]) -> None:
        was_refused, self.refused = self.refused, False
        if was_refused:
            self.blame((), "")
        try:
            edit()
        except InputError as error:
            self.blame((), str(error))
            self.refused = True


class Field(Editor):
    def __init__(self, draft: Draft, binding: Binding, remark: str = "", digits: int = 17) -> None:
        super().__init__()
        self.binding, self._writing = binding, False
        self.input: QCheckBox | QComboBox | QLineEdit
        if isinstance(binding.read(), bool):
            self.input = QCheckBox()
            self.input.clicked.connect(self._write)
        elif binding.choices:
            self.input = Choice()
            self.input.activated.connect(lambda: self._write(self.input.property("currentData")))
        else:
            self.input = QLineEdit(placeholderText=binding.hint)
            self.input.textEdited.connect(lambda text: self._write(text.strip()))
        self.setObjectName(".".join(binding.key))
        self.setFocusProxy(self.input)
        line = row(self.input)
        if remark:
            self.input.setFixedWidth(self.fontMetrics().horizontalAdvance("0" * digits))
            line.addWidget(explanation := ElidedLabel(remark, tone="muted"), 1)
            explanation.keeps_end = False
        self.setLayout(column(line, self.error))
        draft.changed.connect(self._refresh)
        self._refresh()

    def claim(self, faulty: Key) -> float:
        return self.binding.claim(faulty)

    def blame(self, faulty: Key, message: str) -> None:
        self.error.say(message)
        restyle(self.input, "invalid", bool(message))

    def _write(self, value: object) -> None:
        self._writing = True  # text that is being typed must not be tidied under the cursor
        self.attempt(lambda: self.binding.write and self.binding.write(value))
        self._writing = False

    def _refresh(self) -> None:
        if self._writing:
            return
        value, self.refused = self.binding.read(), False
        if isinstance(self.input, QCheckBox):
            self.input.setChecked(bool(value))
        elif isinstance(self.input, QComboBox):
            _offer(self.input, self.binding)
        elif self.input.text() != value:
            self.input.setText(str(value))
            self.input.setCursorPosition(0)


def form(
    draft: Draft, *rows: tuple[str, Binding, str] | str, roomy: bool = False, digits: int = 17
) -> QFormLayout:
    """Headings, and fields with their label and explanation.

    A roomy form shows those, beside fields that are so many digits wide.
    """
    layout = QFormLayout()
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for entry in rows:
        if isinstance(entry, str):
            layout.addRow(Label(entry, kind="heading"))
            continue
        title, binding, explanation = entry
        field, label = Field(draft, binding, explanation * roomy, digits), Label(title)
        field.input.setAccessibleName(title)
        field.setToolTip(tooltip(explanation))
        label.setFixedHeight(field.input.sizeHint().height())
        layout.addRow(label, field)
    return layout


def _offer(box: QComboBox, binding: Binding) -> None:
    value = str(binding.read())
    choices = list(binding.choices() if binding.choices else ())
    if not value and binding.hint in choices:
        value = binding.hint
    box.clear()
    for choice in dict.fromkeys([*choices, value]):
        box.addItem(choice or binding.hint, choice)
    box.setCurrentIndex(box.findData(value))


class Table(Editor):
    """A row for each name. `columns` gives each title its width in digits, or 0 to stretch.

    `remove` takes a row's name, and is what the Delete key does in the first column.
    """

    def __init__(
        self,
        draft: Draft,
        columns: Mapping[str, int],
        names: Callable[[], Sequence[str]],
        cells: Callable[[str], Sequence[Binding]],
        remove: Callable[[str], object] | None = None,
    ) -> None:
        super().__init__()
        self._remove = remove
        self.rows = _Rows(self, list(columns), names, cells)
        self.view = view = QTableView()
        view.setProperty("kind", "editor")
        view.setModel(self.rows)
        view.setItemDelegate(_Delegate(self.rows))
        view.setWordWrap(False)
        view.setSelectionMode(QTableView.SelectionMode.SingleSelection)
        view.setTabKeyNavigation(False)
        view.setMinimumHeight(self.fontMetrics().height() * 5 + 12)
        view.verticalHeader().hide()
        view.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 9)
        view.clicked.connect(self._open_choices)
        view.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        view.customContextMenuRequested.connect(self._show_menu)
        delete = QShortcut(QKeySequence.StandardKey.Delete, view, self._delete)
        delete.setContext(Qt.ShortcutContext.WidgetShortcut)
        self.setFocusProxy(view)
        header = view.horizontalHeader()
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        header.setHighlightSections(False)
        for at, digits in enumerate(columns.values()):
            header.resizeSection(at, self.fontMetrics().horizontalAdvance("0" * digits))
            if not digits:
                header.setSectionResizeMode(at, QHeaderView.ResizeMode.Stretch)
        self.setLayout(column(view, self.error, grow=view))
        draft.changed.connect(self.rows.refresh)

    def with_current(self, edit: Callable[[str], object]) -> None:
        """Apply an edit to the name of the selected row."""
        if (at := self.view.currentIndex()).isValid():
            self.attempt(lambda: edit(self.rows.names[at.row()]))
        else:
            self.error.say("Select a row first.", "muted")

    def select(self, name: str, *, edit: bool = False) -> None:
        if name in self.rows.names:
            self.view.setCurrentIndex(at := self.rows.index(self.rows.names.index(name), 0))
            if edit:
                reveal(self)
                self.view.edit(at)

    def claim(self, faulty: Key) -> float:
        return self._likeliest(faulty)[0]

    def blame(self, faulty: Key, message: str) -> None:
        self.error.say(message)
        strength, place = self._likeliest(faulty) if faulty else (0, (0, 0))
        self.rows.faulty = place if strength else None
        if strength and self.view.state() != QTableView.State.EditingState:
            self.view.scrollTo(self.rows.index(*place))
        self.view.viewport().update()

    def _delete(self) -> None:
        at = self.view.currentIndex()
        if at.isValid() and at.column() and self._can_clear(at):
            self.rows.setData(at, "")
        elif self._remove and not at.column():
            self.with_current(self._remove)

    def _can_clear(self, at: QModelIndex) -> bool:
        cell = self.rows.cell(at)
        return bool(cell.write and isinstance(cell.read(), str) and cell.read())

    def _show_menu(self, point: QPoint) -> None:
        if not (at := self.view.indexAt(point)).isValid():
            return
        self.view.setCurrentIndex(at)
        entries: dict[str, Callable[[], object]] = {}
        if self.rows.flags(at) & Qt.ItemFlag.ItemIsEditable:
            entries["Edit" if at.column() else "Rename"] = lambda: self.view.edit(at)
        if at.column() and self._can_clear(at):
            entries["Clear"] = self._delete
        if remove := self._remove:
            entries[f"Remove {self.rows.names[at.row()][:40]}"] = lambda: self.with_current(remove)
        if entries:
            pop_up(self, self.view.viewport().mapToGlobal(point), entries)

    def _open_choices(self, at: QModelIndex) -> None:
        cell, is_editing = self.rows.cell(at), self.view.state() == QTableView.State.EditingState
        if (cell.choices or cell.suggestions) and not is_editing:
            self.view.edit(at)
            if isinstance(box := self.view.indexWidget(at), QComboBox) and box.count():
                box.showPopup()

    def _likeliest(self, faulty: Key) -> tuple[float, tuple[int, int]]:
        claims = [
            (cell.claim(faulty), (line, at))
            for line in range(len(self.rows.names))
            for at, cell in enumerate(self.rows.cells(line))
        ]
        return max(claims, key=lambda claim: claim[0], default=(0, (0, 0)))


class _Rows(QAbstractTableModel):
    def __init__(
        self,
        table: Table,
        titles: list[str],
        names: Callable[[], Sequence[str]],
        cells: Callable[[str], Sequence[Binding]],
    ) -> None:
        super().__init__(table)
        self._table, self._titles, self._names, self._cells = table, titles, names, cells
        self._built: dict[int, Sequence[Binding]] = {}
        self.names = list(names())
        self.faulty: tuple[int, int] | None = None

    def cells(self, row: int) -> Sequence[Binding]:
        if row not in self._built:
            self._built[row] = self._cells(self.names[row])
        return self._built[row]

    def cell(self, index: Index) -> Binding:
        return self.cells(index.row())[index.column()]

    def refresh(self) -> None:
        names, self._built, self._table.refused = list(self._names()), {}, False
        if len(names) == len(self.names):
            self.names = names
            self._table.view.viewport().update()
        else:
            self.beginResetModel()
            self.names, self.faulty = names, None
            self.endResetModel()

    def rowCount(self, parent: Index | None = None) -> int:
        return len(self.names)

    def columnCount(self, parent: Index | None = None) -> int:
        return len(self._titles)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        wanted = role == Role.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self._titles[section] if wanted else None

    def flags(self, index: Index) -> Qt.ItemFlag:
        cell, flags = self.cell(index), Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
        if cell.write is None:
            return flags
        is_switch = isinstance(cell.read(), bool)
        return flags | (
            Qt.ItemFlag.ItemIsUserCheckable if is_switch else Qt.ItemFlag.ItemIsEditable
        )

    def data(self, index: Index, role: int = 0) -> Any:
        cell, look = self.cell(index), theme.current()
        if role == Role.BackgroundRole and (index.row(), index.column()) == self.faulty:
            return QColor(look.tint(look.danger, 0.22))
        if role in (Role.FontRole, Role.TextAlignmentRole, Role.DecorationRole):
            return None
        if isinstance(value := cell.read(), bool):
            state = Qt.CheckState.Checked if value else Qt.CheckState.Unchecked
            return state if role == Role.CheckStateRole else None
        match role:
            case Role.DisplayRole:
                return value or cell.hint
            case Role.EditRole:
                return value
            case Role.ToolTipRole:
                return tooltip(value or cell.hint)
            case Role.ForegroundRole if not value:
                return QColor(look.tint(look.muted, 0.8))
        return None

    def setData(self, index: Index, value: Any, role: int = Role.EditRole) -> bool:
        cell = self.cell(index)
        new = not cell.read() if role == Role.CheckStateRole else str(value).strip()
        if new != cell.read():
            self._table.attempt(lambda: cell.write and cell.write(new))
        return True


class _Delegate(EdgeDelegate):
    """Edits a cell that has choices or suggestions with a drop-down list."""

    def __init__(self, rows: _Rows) -> None:
        super().__init__(rows)
        self._rows = rows

    def createEditor(self, parent: QWidget, option: QStyleOptionViewItem, index: Index) -> QWidget:
        cell = self._rows.cell(index)
        if not (cell.choices or cell.suggestions):
            return super().createEditor(parent, option, index)
        box = Choice()
        box.setParent(parent)
        if cell.suggestions:
            box.setEditable(True)
            box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
            box.setCompleter(None)  # type: ignore[arg-type]
            for text, remark in cell.suggestions().items():
                box.addItem(f"{text}   {remark}".strip(), text)
            box.activated.connect(lambda at: box.setEditText(box.itemData(at)))
        box.activated.connect(lambda: self.commitData.emit(box))
        box.activated.connect(lambda: self.closeEditor.emit(box))
        return box

    def setEditorData(self, editor: QWidget, index: Index) -> None:
        if isinstance(editor, QComboBox) and editor.isEditable():
            editor.setEditText(str(self._rows.cell(index).read()))
        elif isinstance(editor, QComboBox):
            _offer(editor, self._rows.cell(index))
        else:
            super().setEditorData(editor, index)

    def setModelData(self, editor: QWidget, model: Any, index: Index) -> None:
        if isinstance(editor, QComboBox):
            model.setData(
                index, editor.currentText() if editor.isEditable() else editor.currentData()
            )
        else:
            model.setData(index, editor.property("text"))


def key_of(error: Exception) -> Key:
    with suppress(InputError):
        return split_key(getattr(error, "key", None) or ())
    return ()


def at_its_field(error: Exception) -> str:
    """An error without its key, for which the place where it shows stands."""
    text = in_window_words(str(error).removeprefix(f"{dotted(*key_of(error))}: "))
    return (
        text[:1].upper() + text[1:] if text.split(" ")[0].isalpha() and text[1:2] != " " else text
    )


def blame_editors(root: QWidget, errors: Sequence[Exception]) -> list[Editor | None]:
    """Show each error at the field under `root` that it points to, and return those fields."""
    editors = root.findChildren(Editor)
    found = []
    shown: dict[Editor, tuple[Key, str]] = {}
    for error in errors:
        faulty = key_of(error)
        claims = {editor: editor.claim(faulty) for editor in editors} if faulty else {}
        best = max(filter(claims.get, claims), key=claims.__getitem__, default=None)
        if best is not None:
            shown.setdefault(best, (faulty, at_its_field(error)))
        found.append(best)
    for editor in editors:
        if not editor.refused:
            editor.blame(*shown.get(editor, ((), "")))
    return found


def reveal(editor: Editor) -> None:
    """Turn to the tabs that hold it, scroll to it, and give it the focus."""
    outer = editor.parentWidget()
    while outer is not None:
        if isinstance(outer, QTabWidget):
            outer.setCurrentIndex(tab_of(outer, editor))
        elif isinstance(outer, QScrollArea):
            outer.ensureWidgetVisible(editor)
        outer = outer.parentWidget()
    editor.setFocus()


def tab_of(tabs: QTabWidget, editor: Editor) -> int:
    """The tab that holds it, or -1."""
    pages = enumerate(map(tabs.widget, range(tabs.count())))
    return next((at for at, page in pages if page and page.isAncestorOf(editor)), -1)


def flag_tabs(root: QWidget, faulty: Sequence[Editor]) -> None:
    """Mark each tab under `root` that holds one of these."""
    for tabs in root.findChildren(QTabWidget):
        flagged = {tab_of(tabs, editor) for editor in faulty}
        for at in range(tabs.count()):
            tabs.setTabText(at, tabs.tabText(at).removesuffix(" (!)") + " (!)" * (at in flagged))
