"""The light and the dark look. Data colours follow Okabe and Ito's colour-blind-safe palette."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from PySide6.QtCore import QObject, Qt, Signal
from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QApplication

ICONS = Path(__file__).parent / "icons"


@dataclass(frozen=True)
class Theme:
    window: str
    surface: str
    border: str
    text: str
    muted: str
    accent: str
    excited: str
    good: str
    warning: str
    danger: str
    series: tuple[str, ...]

    def colour(self, index: int) -> str:
        """The colour of a plot's nth series."""
        return self.series[index % len(self.series)]

    def tint(self, colour: str, share: float = 0.14) -> str:
        """The surface with a share of the colour mixed in."""
        back, front = (bytes.fromhex(code[1:]) for code in (self.surface, colour))
        mixed = bytes(round(b + share * (f - b)) for b, f in zip(back, front, strict=True))
        return "#" + mixed.hex()


LIGHT = Theme(
    window="#eef1f5",
    surface="#ffffff",
    border="#d0d6de",
    text="#1b2430",
    muted="#586474",
    accent="#0b6bb3",
    excited="#e69f00",
    good="#00745a",
    warning="#8a5a00",
    danger="#b93a0a",
    series=("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#e69f00"),
)
DARK = Theme(
    window="#14181e",
    surface="#1e242d",
    border="#39424f",
    text="#e4e9f0",
    muted="#9ba7b7",
    accent="#56b4e9",
    excited="#e69f00",
    good="#3cc9a0",
    warning="#f0c050",
    danger="#ff8f66",
    series=("#56b4e9", "#e69f00", "#2fbf95", "#cc79a7", "#f0e442", "#f07a30"),
)
_current = LIGHT


class _Announcer(QObject):
    changed = Signal()


_announcer = _Announcer()


def current() -> Theme:
    return _current


def on_change(restyle: Callable[[], None]) -> None:
    """Call a QObject's method whenever the theme changes, for as long as the object lives."""
    _announcer.changed.connect(restyle)


def apply(name: str) -> None:
    """Dress the application in "light" or "dark", or as the "system" is."""
    global _current
    app = QApplication.instance()
    assert isinstance(app, QApplication)
    system_is_dark = app.styleHints().colorScheme() == Qt.ColorScheme.Dark
    chosen = DARK if name == "dark" or (name == "system" and system_is_dark) else LIGHT
    if not app.styleSheet():
        app.setStyle("Fusion")
    elif chosen is _current:
        return
    _current = chosen
    app.setPalette(_palette(chosen))
    app.setStyleSheet(_style_sheet(chosen, app.font().pointSizeF()))
    _announcer.changed.emit()


def _palette(theme: Theme) -> QPalette:
    role = QPalette.ColorRole
    palette = QPalette(QColor(theme.surface), QColor(theme.window))
    for roles, colour in (
        ((role.Base, role.ToolTipBase), theme.surface),
        ((role.AlternateBase,), theme.tint(theme.muted, 0.06)),
        ((role.Highlight,), theme.tint(theme.accent, 0.25)),
        ((role.Link, role.Accent), theme.accent),
        ((role.PlaceholderText,), theme.tint(theme.muted, 0.8)),
    ):
        for each in roles:
            palette.setColor(each, QColor(colour))
    for each in (role.Text, role.WindowText, role.ButtonText, role.HighlightedText):
        palette.setColor(each, QColor(theme.text))
        palette.setColor(QPalette.ColorGroup.Disabled, each, QColor(theme.tint(theme.muted, 0.6)))
    return palette


def _style_sheet(t: Theme, points: float) -> str:
    faint, hover, icons = t.tint(t.muted, 0.6), t.tint(t.accent, 0.1), ICONS.as_posix()
    tones = {"info": t.accent, "good": t.good, "warning": t.warning, "danger": t.danger}
    return "".join(
        f"""QLabel[tone="{tone}"] {{ color: {colour}; }}
        QLabel[kind="banner"][tone="{tone}"], QLabel[kind="chip"][tone="{tone}"] {{
            background: {t.tint(colour, 0.12)}; }}"""
        for tone, colour in tones.items()
    ) + (
        f"""
    QLabel[tone="muted"] {{ color: {t.muted}; }}
    QLabel[kind="heading"] {{ font-weight: 600; }}
    QLabel[kind="title"] {{ font-size: {points * 2.2}pt; font-weight: 600; }}
    QLabel[kind="banner"] {{ border-radius: 5px; padding: 6px 9px; }}
    QLabel[kind="readout"] {{ background: {t.surface}; border: 1px solid {t.border};
        border-radius: 4px; padding: 2px 5px; }}
    QFrame[kind="cursor"] {{ background: {faint}; }}
    QLabel[kind="live"] {{ background: {t.excited}; color: black; padding: 5px; font-weight: 600; }}
    QToolBar[live="true"] {{ background: {t.tint(t.excited, 0.25)}; }}
    QAbstractButton[kind="live"]:enabled {{
        background: {t.excited}; border-color: {t.excited}; color: black; font-weight: 600; }}
    QLabel[kind="chip"][tone="muted"] {{ background: {t.tint(t.muted, 0.12)}; }}
    QLabel[kind="chip"] {{ border-radius: 5px; padding: 4px 9px; font-weight: 600; }}
    QToolTip {{ color: {t.text}; background: {t.surface}; border: 1px solid {t.border}; }}
    QFrame[kind="card"], QTabWidget::pane {{
        background: {t.surface}; border: 1px solid {t.border}; border-radius: 6px; }}
    QTabWidget::pane {{ padding: 3px; }}
    QWidget[kind="sheet"] {{ background: {t.surface}; }}
    QMenuBar, QToolBar {{ background: {t.surface}; border: 0; }}
    QToolBar {{ border-bottom: 1px solid {t.border}; padding: 3px 8px; spacing: 6px; }}
    QMenuBar::item:selected {{ background: {hover}; }}
    QTabBar::tab {{ padding: 6px 12px; color: {t.muted}; border-bottom: 2px solid transparent; }}
    QTabBar::tab:selected {{ color: {t.text}; border-bottom-color: {t.accent}; }}
    QTabBar::tab:disabled {{ color: {faint}; }}
    QPushButton, QToolButton[kind] {{ background: {t.surface}; border: 1px solid {t.border};
        border-radius: 5px; padding: 5px 12px; }}
    QPushButton:hover, QPushButton:focus, QToolButton[kind]:hover {{
        background: {hover}; border-color: {t.accent}; }}
    QAbstractButton[kind="primary"]:enabled {{
        background: #0b6bb3; border-color: #0b6bb3; color: white; font-weight: 600; }}
    QAbstractButton[kind="primary"]:enabled:hover {{ background: #085590; }}
    QAbstractButton[kind="stop"]:enabled {{
        background: #c0320f; border-color: #c0320f; color: white; font-weight: 600; }}
    QAbstractButton[kind="stop"]:enabled:hover {{ background: #9c2508; }}
    QPushButton:disabled, QToolButton[kind]:disabled {{ color: {faint}; }}
    QLineEdit, QComboBox, QAbstractSpinBox {{ background: {t.surface};
        border: 1px solid {t.border}; border-radius: 4px; padding: 3px 5px; }}
    QLineEdit:focus, QComboBox:focus, QAbstractSpinBox:focus {{ border-color: {t.accent}; }}
    QLineEdit[invalid="true"], QComboBox[invalid="true"] {{
        border-color: {t.danger}; background: {t.tint(t.danger, 0.08)}; }}
    QComboBox {{ combobox-popup: 0; }}
    QComboBox::drop-down {{ border: 0; width: 20px; }}
    QComboBox::down-arrow {{ image: url("{icons}/chevron.svg"); width: 11px; height: 11px; }}
    QCheckBox::indicator, QTableView::indicator {{ width: 13px; height: 13px;
        border: 1px solid {t.muted}; border-radius: 3px; background: {t.surface}; }}
    QCheckBox::indicator:checked, QTableView::indicator:checked {{
        background: #0b6bb3; border-color: #0b6bb3; image: url("{icons}/tick.svg"); }}
    QTableView, QTreeView, QListView, QPlainTextEdit, QTextBrowser, QScrollArea {{
        background: {t.surface}; border: 0; gridline-color: {t.tint(t.border, 0.6)}; }}
    QTableView[kind="editor"], QComboBox QListView {{ border: 1px solid {t.border}; }}
    QHeaderView {{ background: {t.surface}; }}
    QHeaderView::section {{ background: {t.surface}; color: {t.muted}; border: 0;
        border-bottom: 1px solid {t.border}; padding: 3px 4px; }}
    QProgressBar {{ background: {t.border}; border: 0; border-radius: 4px; max-height: 8px; }}
    QProgressBar::chunk {{ background: {t.accent}; border-radius: 4px; }}
    QSlider::groove:horizontal {{ background: {t.border}; height: 4px; border-radius: 2px; }}
    QSlider::handle:horizontal {{
        background: {t.accent}; width: 14px; margin: -5px 0; border-radius: 7px; }}
    QSplitter::handle {{ background: transparent; }}
    QScrollBar {{ background: transparent; }}
    QScrollBar:vertical {{ width: 10px; }}
    QScrollBar:horizontal {{ height: 10px; }}
    QScrollBar::handle {{ background: {t.tint(t.muted, 0.45)}; border-radius: 4px; margin: 1px; }}
    QScrollBar::handle:vertical {{ min-height: 24px; }}
    QScrollBar::handle:horizontal {{ min-width: 24px; }}
    QScrollBar::add-line, QScrollBar::sub-line {{ width: 0; height: 0; }}
    QScrollBar::add-page, QScrollBar::sub-page {{ background: transparent; }}
    """
    )
