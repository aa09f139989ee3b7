"""The desktop program under load: frame rate, stalls, Stop and memory.

    python -m benchmarks.gui [--shots 5000] [--samples 10000] [--stops 10] [--on-thread]
    python -m benchmarks.gui --watch 300      the Bench page's strip chart, for so many seconds

It opens a real window; without a screen, use xvfb-run or QT_QPA_PLATFORM=offscreen. The simulated
diamond fires as fast as it can. Besides the live estimates, a full trajectory fit runs without a
break: in another process, as the window's long fits do, or with --on-thread in this one.
A frame is a repaint of the trace plot that shows a new picture. Stop is
timed from the moment that another thread posts the key, so the event loop's delay counts.
5,000 shots of 10,000 samples need about 1 GB of temporary disk space.
"""

import argparse
import os
import tempfile
import threading
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil
from PySide6.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer
from PySide6.QtTest import QTest

import labnet
from labnet.campaign.examples import packaged_examples
from labnet_drivers.simulation.device import SimulatedDevice
from labnet_gui.app import sharing_the_interpreter
from labnet_gui.editor.draft import Snapshot
from labnet_gui.parts.tasks import post
from labnet_gui.preferences import Preferences
from labnet_gui.review.fit_process import FitProcess
from labnet_gui.review.fit_settings import FitSettings
from labnet_gui.startup import create_application
from labnet_gui.window import BENCH, MainWindow


class Frames(QObject):
    def __init__(self, view):
        super().__init__()
        self.view, self.count, self._last = view, 0, None
        view.traces.viewport().installEventFilter(self)

    def eventFilter(self, watched, event):
        if event.type() == QEvent.Type.Paint and self.view.picture is not self._last:
            self._last = self.view.picture
            self.count += 1
        return False


def run_until(condition):
    """Run the event loop, and return the wall and CPU times at which it served a 5 ms timer."""
    loop, timer, beats = QEventLoop(), QTimer(timerType=Qt.TimerType.PreciseTimer), []

    def beat():
        beats.append((time.perf_counter(), time.thread_time()))
        if condition():
            loop.quit()

    timer.timeout.connect(beat)
    timer.start(5)
    loop.exec()
    timer.stop()
    return beats


def keep_fitting(run, done, fits, on_thread):
    process = FitProcess()
    while not done.is_set():
        fits.append(
            (FitSettings().fit(run) if on_thread else process.fit(run, FitSettings())).seconds
        )
    process.end()


def time_stop(window, made_safe, delay):
    """Seconds from the key to the rig's safe state, and to the window's saying so."""
    pressed = []

    def press():
        pressed.append(time.perf_counter())
        post(window, lambda: QTest.keyClick(window, Qt.Key.Key_Escape))

    window.activateWindow()
    threading.Timer(delay, press).start()
    ended = run_until(lambda: window.runs.acquisition is None)[-1][0]
    return min(at for at in made_safe if at > pressed[0]) - pressed[0], ended - pressed[0]


def measure(window, campaign, options):
    page, made_safe, make_safe = window.run_page, [], SimulatedDevice.make_safe
    SimulatedDevice.make_safe = lambda rig: (make_safe(rig), made_safe.append(time.perf_counter()))
    frames, memory, process = Frames(page.shots.view), {}, psutil.Process()

    def has_fired(count):
        if window.runs.acquisition is None:
            raise SystemExit(f"The run ended early. {page.banner.text()}")
        return page.status.bar.value() >= count

    window.files.load(Snapshot.of(campaign.to_toml()), None)
    window.start()
    beats = run_until(lambda: has_fired(1))
    began = time.perf_counter()
    for mark in np.linspace(0, options.shots, 51)[1:]:
        beats += run_until(lambda mark=mark: has_fired(mark))
        memory[mark] = process.memory_info().rss / 2**20
    seconds = time.perf_counter() - began
    stalls, work = np.diff(beats, axis=0).T * 1e3
    print(f"{options.shots} shots of {options.samples} samples in {seconds:.1f} s")
    print(f"frames a second: {frames.count / seconds:.1f}")
    print(f"stalls: longest {stalls.max():.0f} ms, 99% under {np.percentile(stalls, 99):.0f} ms")
    print(
        f"the window's own CPU time: {work.sum() / frames.count:.1f} ms a frame, "
        f"{work.max():.0f} ms in its longest turn; load average {psutil.getloadavg()[0]:.1f}"
    )
    fifths = np.median(np.reshape(list(memory.values()), (5, -1)), axis=1)
    print("memory (MB), median of each fifth of the run:", *(f"{size:.0f}" for size in fifths))

    delays = []
    for delay in np.random.default_rng(0).uniform(0.3, 0.8, options.stops):
        if window.runs.acquisition is None:
            window.start()
            run_until(lambda: window.runs.state == "running")
        delays.append(time_stop(window, made_safe, delay))
    safe, told = np.max(delays, axis=0) * 1e3
    print(f"Stop, worst of {options.stops}: rig safe in {safe:.0f} ms, run closed in {told:.0f} ms")


def watch_sensors(window, campaign, seconds):
    """The strip chart's ring is full after 131 s."""
    window.files.load(Snapshot.of(campaign.to_toml()), None)
    window.show_page(BENCH)
    run_until(lambda: window.bench.monitor)
    memory, stalls = [], []
    for _ in range(5):
        end = time.perf_counter() + seconds / 5
        beats = run_until(lambda end=end: time.perf_counter() > end)
        stalls.append(np.diff(beats, axis=0)[:, 0].max())
        del beats
        memory.append(psutil.Process().memory_info().rss / 2**20)
    readings = window.bench.monitor.history.count
    print(f"strip chart: {readings} readings, longest stall {1e3 * max(stalls):.0f} ms")
    print("memory (MB) after each fifth:", *(f"{size:.1f}" for size in memory))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shots", type=int, default=5000)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--stops", type=int, default=10)
    parser.add_argument("--watch", type=float)
    parser.add_argument("--on-thread", action="store_true")
    options = parser.parse_args()
    campaign = labnet.Campaign.load(packaged_examples()["diamond"]).with_settings(
        {
            "experiment.samples": options.samples,
            "experiment.interval": 1 / options.samples,
            "experiment.shots": options.shots // 3 + 200,  # three stages, and no end in sight
        }
    )
    app = create_application()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        window = MainWindow(Preferences(Path(folder)))
        window.resize(1366, 768)
        window.show()
        if options.watch:
            with sharing_the_interpreter():
                watch_sensors(window, campaign, options.watch)
                window.shut_down()
                run_until(lambda: not window.isVisible())
            return
        small = campaign.with_settings({"experiment.shots": 30})
        earlier = labnet.acquire(small, Path(folder) / "earlier.labnet")
        done, fits = threading.Event(), []
        fitter = threading.Thread(
            target=keep_fitting, args=(earlier, done, fits, options.on_thread), daemon=True
        )
        with sharing_the_interpreter():
            fitter.start()
            measure(window, campaign, options)
            window.shut_down()
            done.set()
            fitter.join()
    print(f"{len(fits)} full fits of 90 shots ran meanwhile, on the {app.platformName()} platform")


if __name__ == "__main__":
    main()
