"""Shows a run's progress on standard error: a bar on a terminal, and else an occasional line."""

import math
import os
import time
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.text import Text

from labnet.acquisition.events import EstimateUpdated, Event, Notice, ShotCommitted, StateChanged
from labnet.acquisition.scheduler import Scheduler
from labnet.campaign import Campaign
from labnet.cli.output import tell, terminal_prompt, warn
from labnet.errors import InputError, Interrupted, RigError, StorageError
from labnet.identification.curves import largest_error
from labnet.identification.result import Result
from labnet.storage.run import Run

_LINE_EVERY = 10.0  # seconds


class ProgressView:
    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[left]}{task.fields[error]}"),
            console=self._console,
            transient=True,
            refresh_per_second=5,
        )
        self._task = self._bar.add_task("Connecting", total=None, left="", error="")
        self._next_line = 0.0
        self._campaign: Campaign | None = None

    def follow(self, scheduler: Scheduler, *, is_kept: bool = True) -> Result:
        """Run the scheduler to its result. A failure says what is safe, and how to go on."""
        self._campaign = scheduler.campaign
        scheduler.subscribe(self._show)
        try:
            self._start()
            scheduler.run()
        except (InputError, RigError, StorageError) as error:
            error.args = (f"{error}{_way_on(scheduler, is_kept)}",)
            raise
        except KeyboardInterrupt:
            pass
        finally:
            self._stop()
        if scheduler.result is None:
            raise Interrupted(f"Interrupted.{_way_on(scheduler, is_kept)}")
        return scheduler.result

    def prompt(self, message: str) -> None:
        self._stop()
        terminal_prompt(message)
        self._start()

    def _start(self) -> None:
        if self._console.is_terminal:
            self._bar.start()

    def _stop(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def _show(self, event: Event) -> None:
        match event:
            case StateChanged(state=state):
                self._bar.update(self._task, description=state.capitalize())
            case ShotCommitted(done=done, total=total, seconds_left=seconds):
                left = f"{timedelta(seconds=math.ceil(seconds or 0))} left"
                self._bar.update(self._task, completed=done, total=total, left=left)
                is_due = done == total or time.monotonic() >= self._next_line
                if is_due and not self._console.is_terminal:
                    self._next_line = time.monotonic() + _LINE_EVERY
                    tell(f"Shot {done}/{total}, {left}")
            case EstimateUpdated(result=result):
                if math.isfinite(error := largest_error(result, self._campaign)):
                    self._bar.update(self._task, error=f", errors within {error:.1e}")
            case Notice(level=level, message=message) if not self._console.is_terminal:
                (warn if level == "warning" else tell)(message)
            case Notice(level=level, message=message):
                label = ("Warning: " if level == "warning" else "", "yellow")
                self._console.print(Text.assemble(label, message), soft_wrap=True)


def _way_on(scheduler: Scheduler, is_kept: bool) -> str:
    path = scheduler.path
    if not (is_kept and os.path.exists(path)):
        return ""
    try:
        run = Run(path)
        command = "identify" if run.status == "finished" else "resume"
        return (
            f"\n{path} holds {run.count} of {run.total} shots. Go on with: labnet {command} {path}"
        )
    except InputError:  # on a full disk even reading can fail
        return f"\nThe shots so far are stored. Go on with: labnet resume {path}"
