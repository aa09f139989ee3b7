import os

# Set before NumPy and Qt load: the tests run in parallel, and need no screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

import importlib
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


class WithoutQt:
    """Where Qt cannot load, this skips each test that needs it, and says what to install."""

    def __init__(self, error):
        self.reason = (
            f"The window's tests are skipped, as Qt cannot load ({error}). On Debian or Ubuntu: "
            "apt install libegl1 libgl1 libglib2.0-0 libxkbcommon0 libdbus-1-3 libfontconfig1"
        )

    def find_spec(self, name, *_):
        if name.startswith(("PySide6.", "pyqtgraph")):
            pytest.skip(self.reason, allow_module_level=True)

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.write_line(self.reason, yellow=True)

    @pytest.fixture
    def qtbot(self):
        pytest.skip(self.reason)


def pytest_addoption(pluginmanager):
    """The one hook that comes before pytest-qt imports Qt, which would end the whole session."""
    try:
        importlib.import_module("PySide6.QtWidgets")
    except ImportError as error:
        pluginmanager.set_blocked("pytest-qt")
        pluginmanager.register(without_qt := WithoutQt(error))
        sys.meta_path.insert(0, without_qt)


@pytest.fixture(autouse=True)
def fresh_signal_handlers():
    """Each test starts as a new Python does, whatever the shell or an earlier test has set."""
    fresh = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    if hasattr(signal, "SIGHUP"):
        fresh[signal.SIGHUP] = signal.SIG_DFL
    before = {number: signal.signal(number, handler) for number, handler in fresh.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture(scope="session", autouse=True)
def compiled_integrator():
    """Or whichever test came first would wait for it, and find its message on standard error."""
    from labnet import Campaign
    from labnet.acquisition.quick_fit import warm_up

    warm_up(Campaign(network={"edges": ["1 -> 2"], "dictionary": ["x"]}))


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parent.parent / "examples"


@pytest.fixture(scope="session")
def outside_data():
    """Other people's recordings, which the project may not carry."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LABNET_DATA", beside))
    if not folder.is_dir():
        pytest.skip("set LABNET_DATA to the folder of third-party recordings")
    return folder
