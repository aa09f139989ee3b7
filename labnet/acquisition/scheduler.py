"""The one engine behind the command line, the desktop program and scripts."""

import atexit
import threading
import time
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

from labnet.acquisition.events import EstimateUpdated, Notice, State, StateChanged
from labnet.acquisition.job import Job, OwnDesign
from labnet.acquisition.listeners import Listener, Listeners
from labnet.acquisition.results import identify
from labnet.acquisition.session import Prompt, Session
from labnet.acquisition.waiting import unless_cancelled
from labnet.campaign import Calibration, Campaign
from labnet.campaign.given import File
from labnet.design import Design
from labnet.errors import InputError, Interrupted
from labnet.identification.result import Method, Result
from labnet.rig.signals import exit_cleanly_when_terminated, on_termination
from labnet.storage.editing import mend
from labnet.storage.run import Run
from labnet.storage.run_writer import tidy

_LISTENERS_PATIENCE = 2.0  # seconds that the end waits for events still under way
_EXIT_PATIENCE = 30.0  # seconds that leaving waits for the rig to be safe


class Scheduler:
    """Fires a campaign's shots into a run file, and then identifies the network.

    Make one with `new` or `reopen`. It holds no device and no file until it runs, and it runs once.
    """

    def __init__(self, job: Job, prompt: Prompt | None, identifies: bool) -> None:
        self.campaign, self.path = job.campaign, job.path
        self.state: State = "connecting"
        self.result: Result | None = None
        self.error: BaseException | None = None
        self._job, self._identifies = job, identifies
        self._listeners = Listeners()
        self._session = Session(job, self._listeners, self._enter, prompt)
        self._thread = threading.Thread(target=self._work, name="labnet scheduler", daemon=True)
        self._ended = threading.Event()

    @classmethod
    def new(
        cls,
        campaign: Campaign | File,
        path: File,
        *,
        emulate: bool = False,
        calibration: Calibration | File | None = None,
        design: OwnDesign | None = None,
        prompt: Prompt | None = None,
        method: Method = "trajectory",
        select: bool = False,
        identify: bool = True,
    ) -> Self:
        """Prepare a new run. `design` is a Design, or a list of ShotPlan, for the campaign's."""
        job = Job.new(campaign, path, emulate, calibration, design, method, select)
        return cls(job, prompt, identify)

    @classmethod
    def reopen(
        cls,
        path: File,
        *,
        emulate: bool | None = None,
        calibration: Calibration | File | None = None,
        design: Design | None = None,
        add: OwnDesign | None = None,
        settings: Mapping[str, Any] | None = None,
        prompt: Prompt | None = None,
        identify: bool = True,
    ) -> Self:
        """Prepare to finish a run, or with `add` to fire other shots into it.

        `emulate`, `calibration` and `settings` must agree with the run, but for devices' addresses.
        `design` is needed if the run began with a script's own Design.
        """
        job = Job.reopen(path, emulate, calibration, design, add, settings or {})
        return cls(job, prompt, identify)

    def subscribe(self, listener: Listener) -> None:
        """Call the listener with each event, in order, on a thread of its own."""
        self._listeners.add(listener)

    def run(self) -> Run:
        """Start, wait for the end, and raise whatever failed.

        Ctrl-C and SIGTERM stop it, and KeyboardInterrupt follows once the rig is safe and the file
        is closed. Neither can cut a commit short: they arrive on this thread, which only waits.
        """
        signalled: list[float] = []

        def stop_once() -> None:
            signalled.append(time.monotonic())
            if len(signalled) == 1:
                self.stop()
            elif signalled[-1] - signalled[0] > _EXIT_PATIENCE:  # a driver hangs
                raise KeyboardInterrupt

        with on_termination(stop_once):
            try:
                self.start()
                while not self.wait(0.1):  # Windows delivers no signal into an endless wait
                    pass
            except BaseException:
                if not signalled:
                    self._stop_and_wait()
                raise
        if self.error:
            raise self.error
        if signalled:
            raise KeyboardInterrupt
        return self._session.run

    def start(self) -> None:
        """Run in the background. If the program ends first, the run stops safely."""
        if self._thread.ident is not None:
            raise InputError("A scheduler runs only once. To go on, use Scheduler.reopen(path).")
        exit_cleanly_when_terminated()
        atexit.register(self._stop_and_wait)
        self._thread.start()

    def wait(self, timeout: float | None = None) -> bool:
        """Whether it has ended. Then `state`, `result` and `error` say how."""
        return self._ended.wait(timeout)

    def pause(self) -> None:
        """Hold, with the rig safe, once the current shot is committed."""
        self._session.unpaused.clear()

    def resume(self) -> None:
        self._session.unpaused.set()

    def stop(self) -> None:
        """Abandon the current shot or fit, and make the rig safe. The run can be resumed."""
        self._session.cancel.set()
        self.resume()

    def _stop_and_wait(self) -> None:
        self.stop()
        if self._thread.is_alive():
            self.wait(_EXIT_PATIENCE)

    def _enter(self, state: State, reason: str = "") -> None:
        self.state = state
        self._listeners.emit(StateChanged(state, reason))

    def _work(self) -> None:
        job, session = self._job, self._session
        try:
            if job.earlier and job.earlier.is_salvaged:
                kept = mend(job.earlier)
                message = f"{job.path} was damaged, and is rebuilt. The old file is now {kept}."
                self._listeners.emit(Notice("warning", message))
            if job.fires:
                self._enter("connecting")
                session.acquire()
            else:
                tidy(job.path)
            if self._identifies:
                self._enter("fitting")
                final = partial(identify, session.run, method=job.method, select=job.select)
                self.result = unless_cancelled(final, session.cancel)
                self._listeners.emit(EstimateUpdated(self.result, final=True))
            self._enter("finished")
        except Interrupted:
            self._enter("stopped")
        except BaseException as error:
            self.error = error
            self._enter("failed", str(error) or type(error).__name__)
        finally:
            atexit.unregister(self._stop_and_wait)
            self._listeners.close(_LISTENERS_PATIENCE)
            self._ended.set()
