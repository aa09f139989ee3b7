"""What the program remembers from one start to the next."""

import json
import os
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from PySide6.QtCore import QByteArray, QSettings, QStandardPaths

MOST_RECENT = 10
_MOST_FITS = 50


class Preferences:
    """The user's own settings, or those in `home` or in $LABNET_GUI_HOME, where runs go too."""

    def __init__(self, home: Path | None = None) -> None:
        named = home or os.environ.get("LABNET_GUI_HOME")
        ini = QSettings.Format.IniFormat
        if named:
            self.folder = Path(named)
            self._store = QSettings(str(self.folder / "gui.ini"), ini)
        else:
            documents = QStandardPaths.StandardLocation.DocumentsLocation
            self.folder = Path(QStandardPaths.writableLocation(documents)) / "labnet"
            self._store = QSettings(ini, QSettings.Scope.UserScope, "labnet", "gui")

    @property
    def theme(self) -> str:
        return str(self._store.value("theme", "system"))

    @theme.setter
    def theme(self, name: str) -> None:
        self._store.setValue("theme", name)

    @property
    def geometry(self) -> QByteArray:
        stored = self._store.value("geometry")
        return stored if isinstance(stored, QByteArray) else QByteArray()

    @geometry.setter
    def geometry(self, value: QByteArray) -> None:
        self._store.setValue("geometry", value)

    @property
    def recent(self) -> list[Path]:
        return [Path(line) for line in str(self._store.value("recent", "")).split("\n") if line]

    def remember(self, path: Path) -> None:
        newest_first = dict.fromkeys([path.absolute(), *self.recent])
        self._store.setValue("recent", "\n".join(map(str, list(newest_first)[:MOST_RECENT])))

    def fit_of(self, run: Path) -> dict[str, Any] | None:
        """The settings with which this run was last identified, unless they were its own."""
        return self._fits().get(os.path.realpath(run))

    def remember_fit(self, run: Path, settings: dict[str, Any] | None) -> None:
        fits, key = self._fits(), os.path.realpath(run)
        if fits.pop(key, None) or settings:
            newest_last = [*fits.items(), *[(key, settings)] * bool(settings)]
            self._store.setValue("fits", json.dumps(dict(newest_last[-_MOST_FITS:])))

    def _fits(self) -> dict[str, Any]:
        with suppress(ValueError, TypeError):  # the file was edited by hand
            return dict(json.loads(str(self._store.value("fits", "{}"))))
        return {}


def unused_run_path(folder: Path, stem: str) -> Path:
    names = (folder / f"{stem}-{number:03}.labnet" for number in count(1))
    return next(path for path in names if not os.path.exists(path))
