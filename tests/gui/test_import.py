from PySide6.QtCore import QMimeData, QPointF, Qt, QUrl
from PySide6.QtGui import QDragEnterEvent, QDropEvent
from PySide6.QtWidgets import QApplication

from labnet.model.shot import Pulse
from labnet.storage.run import Run
from labnet_gui.importing.dialog import ImportDialog

CAMPAIGN = '[network]\nedges = ["1 -> 2"]\ndictionary = ["x"]\nunits = { 2 = "V" }\n'


def drop(widget, *paths):
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(path) for path in paths])
    how = Qt.DropAction.CopyAction, data, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    QApplication.sendEvent(widget, QDragEnterEvent(QPointF(9, 9), *how))
    QApplication.sendEvent(widget, QDropEvent(QPointF(9, 9), *how))


def test_a_dropped_file_is_shown_and_its_columns_are_assigned(user):
    data, campaign = user.folder / "log.csv", user.folder / "pair.toml"
    data.write_text(
        "Clock,<b>A</b>,B\n10:00:00,7,0\n10:00:02,7,BLQ\n10:00:04,7,801\n10:00:05,7,999\n"
    )
    campaign.write_text(CAMPAIGN)
    user.window.import_table()
    dialog = user.dialog(ImportDialog)
    drop(dialog, data)
    user.wait(lambda: "campaign" in dialog.problem.text())
    assert list(dialog.columns.meanings) == ["Clock", "<b>A</b>", "B"]
    assert dialog.columns.meanings["Clock"].currentText() == "(Time)"
    assert [curve.yData.tolist() for curve in dialog.picture.curves] == [[7] * 4, [0, 801, 999]]

    drop(dialog, campaign)
    user.wait(lambda: "y:2" in dialog.problem.text())
    user.choose(dialog.columns.meanings["B"], "Reading of 2")
    user.wait(lambda: "--missing" in dialog.problem.text())
    user.type(dialog.facts.missing, "BLQ")
    user.type(dialog.columns.units["B"], "mV")
    user.type(dialog.facts.x0, "1=0.5")
    user.wait(lambda: "x0:1 = 0.5" in dialog.summary.toPlainText())
    assert "from mV to V" in dialog.summary.toPlainText() and not dialog.problem.text()
    assert [curve.xData.tolist() for curve in dialog.picture.curves] == [[0, 4, 5]]

    user.click("Import", dialog)
    user.wait_for_result()
    [shot] = Run.open(*user.folder.glob("log*.labnet")).shots()
    assert shot.pulses == {"1": Pulse(0.5)} and shot.traces["2"].values[-1] == 0.999
