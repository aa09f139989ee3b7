"""Keeping the computer awake: asleep in the middle of a shot, it could leave an output on."""

import platform
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

# Each holds off sleep while `cat` lives, which ends when labnet's end of its pipe closes.
_INHIBITORS = {
    "Darwin": ["caffeinate", "-i", "cat"],
    "Linux": ["systemd-inhibit", "--what=idle:sleep", "--who=labnet", "--why=A run", "cat"],
}


@contextmanager
def staying_awake() -> Iterator[None]:
    """As far as the system allows. A closed lid may still put a laptop to sleep."""
    system = platform.system()
    with ExitStack() as stack:
        if system == "Windows":
            from labnet.rig.windows import set_awake

            set_awake(True)
            stack.callback(set_awake, False)
        elif system in _INHIBITORS:
            with suppress(OSError):  # it is not installed
                inhibitor = subprocess.Popen(
                    _INHIBITORS[system],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # so that it cannot ask for a password
                )
                stack.enter_context(inhibitor)
                stack.callback(inhibitor.terminate)
        yield
