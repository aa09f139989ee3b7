"""Make docs/screenshot.png: the desktop program in the middle of a run on the simulated diamond.

python docs/screenshot.py        (without a screen: xvfb-run python docs/screenshot.py)
"""

import tempfile
from pathlib import Path

from PIL import Image
from PySide6.QtCore import QEventLoop, QTimer

from labnet import Campaign
from labnet.campaign.examples import packaged_examples
from labnet_gui.editor.draft import Snapshot
from labnet_gui.preferences import Preferences
from labnet_gui.startup import create_application
from labnet_gui.window import MainWindow

# Noisy and short enough for the bands and the samples to show, and paced as in a lab.
SETTINGS = {
    "experiment.shots": 40,
    "experiment.samples": 31,
    "experiment.interval": 0.02,
    "simulation.noise": 0.02,
    "simulation.realtime": True,
    "network.units": dict.fromkeys("1234", "V"),
}
SHOT = 110


def wait_for(condition):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: condition() and loop.quit())
    timer.start(10)
    loop.exec()


def main():
    app = create_application()
    campaign = Campaign.load(packaged_examples()["diamond"]).with_settings(SETTINGS)
    with tempfile.TemporaryDirectory() as folder:
        preferences = Preferences(Path(folder))
        preferences.theme = "light"
        window = MainWindow(preferences)
        window.setFixedSize(1366, 740)
        window.show()
        window.files.load(Snapshot.of(campaign.to_toml()), None, stem="diamond")
        window.start()
        view = window.run_page.shots.view
        wait_for(
            lambda: (
                view.picture
                and view.picture.shot.index + 1 >= SHOT
                and len(view.picture.shot.traces["4"].times) > 27
            )
        )
        window.news.setText("Run file: diamond-001.labnet")  # not this computer's folder
        raw = Path(folder) / "raw.png"
        window.grab().save(str(raw))
        window.shut_down()
        wait_for(lambda: not window.isVisible())
        with Image.open(raw) as image:
            small = image.convert("RGB").quantize(
                256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE
            )
        small.save(Path(__file__).with_suffix(".png"), optimize=True)
    app.quit()


if __name__ == "__main__":
    main()
