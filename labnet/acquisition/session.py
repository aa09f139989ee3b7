"""One sitting at the rig: connect, fire and commit shots until it ends, make safe, close."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from typing import Literal

from labnet.acquisition.awake import staying_awake
from labnet.acquisition.bench_time import BenchTime
from labnet.acquisition.drift import DriftWatch, reference_interval
from labnet.acquisition.events import (
    DeviceStatus,
    Notice,
    SamplesArrived,
    ShotCommitted,
    ShotStarted,
    State,
)
from labnet.acquisition.job import Job
from labnet.acquisition.listeners import Listeners
from labnet.acquisition.live import LiveEstimates
from labnet.acquisition.own_shots import ListedShots, checked_plans
from labnet.acquisition.planner import Planner
from labnet.acquisition.quick_fit import QuickFit, warm_up
from labnet.acquisition.waiting import unless_cancelled
from labnet.errors import InputError, Interrupted
from labnet.model.shot import ShotPlan, Trace
from labnet.rig.rig import Rig, open_rig
from labnet.rig.signals import guarding_the_rig
from labnet.storage.run import Run
from labnet.storage.run_lock import write_lock
from labnet.storage.run_writer import RunWriter, new_file, require_free

Prompt = Callable[[str], None]


class Session:
    """All of it happens on one thread. The two events are how other threads steer it."""

    def __init__(
        self, job: Job, listeners: Listeners, enter: Callable[[State], None], prompt: Prompt | None
    ) -> None:
        self.cancel = threading.Event()
        self.unpaused = threading.Event()
        self.unpaused.set()
        self.run = Run(job.path)
        self._job, self._listeners, self._enter, self._prompt = job, listeners, enter, prompt
        self._path = job.path.absolute()
        self._writer = RunWriter(self._path, self._say_split)
        self._watch = DriftWatch(job.campaign)
        self._warned: set[str] = set()
        self._is_new, self._fired = False, 0

    def acquire(self) -> None:
        """The rig is safe before anything else happens on the way out, whatever the cause."""
        job, status, is_useless = self._job, "failed", False
        with guarding_the_rig(self.cancel), write_lock(self._path):
            if not job.earlier:
                require_free(job.path)
            if job.campaign.devices and not job.emulate:
                unless_cancelled(partial(warm_up, job.campaign), self.cancel)
            try:
                with ExitStack() as stack:
                    awake = stack.enter_context(ExitStack())  # ends only once the rig is safe
                    rig = stack.enter_context(self._open_rig())
                    if rig.kind == "real":
                        awake.enter_context(staying_awake())
                    self._open_file(rig)
                    quick_fit = QuickFit(self.run, job.campaign, job.calibration)
                    live = stack.enter_context(closing(LiveEstimates(quick_fit, self._listeners)))
                    self._fire_all(rig, live)
                status = "finished"
                self._writer.log("info", "Finished.")
            except Interrupted:
                status = "stopped"
                self._writer.log("info", "Stopped by the operator.")
                raise
            except BaseException as error:
                self._writer.log("error", str(error) or type(error).__name__)
                # No resume can mend a refused setting, and an empty run would block the next try.
                is_useless = isinstance(error, InputError) and self._is_new and not self._fired
                raise
            finally:
                self._writer.close(status)
                if is_useless:
                    with suppress(OSError):
                        self._path.unlink()

    def _open_rig(self) -> AbstractContextManager[Rig]:
        def ask(message: str) -> None:
            assert self._prompt
            unless_cancelled(partial(self._prompt, message), self.cancel)

        return open_rig(
            self._job.campaign,
            emulate=self._job.emulate,
            calibration=self._job.calibration,
            prompt=ask if self._prompt else None,
            cancel=self.cancel,
            log=partial(self._notice, "warning"),
            on_device=lambda *status: self._listeners.emit(DeviceStatus(*status)),
        )

    def _open_file(self, rig: Rig) -> None:
        """Only now, so that a rig that does not connect leaves no file in the next try's way."""
        job, identities = self._job, dict(rig.identities)
        if job.earlier and (job.earlier.rig_kind, job.earlier.identities) != (rig.kind, identities):
            raise InputError(
                f"{job.path} began on another rig: {_listed(job.earlier.identities)}. This one is "
                f"{_listed(identities)}. Connect the same devices, or start a new run."
            )
        ageing = job.calibration.check_rig(identities) if job.calibration else []
        if isinstance(job.design, ListedShots):
            for plan in checked_plans(job.design.plans, job.design.first, job.campaign, rig.ranges):
                rig.require_playable(plan)
        self._total = int(job.design.total(job.campaign))
        meta = {"status": "running", "design": job.origin, "total": self._total, "ending": None}
        if not job.earlier:
            on_rig = {"rig_kind": rig.kind, "identities": identities}
            to_fit = {"method": job.method, "select": job.select}
            with new_file(self._path, job.campaign, job.calibration, {**meta, **on_rig, **to_fit}):
                pass
            self._is_new = True
        self._fired = self.run.count
        if job.takes_over and job.origin and job.origin["first"] != self._fired:
            raise InputError(f"{job.path} gained shots in the meantime. Add yours again.")
        self._writer.open()
        self._writer.log("info", f"Resumed at {self._fired} shots." if job.earlier else "Started.")
        for notice in (*job.notices, *ageing):
            self._notice("warning", notice)
        for warning in rig.warnings:
            self._warn(warning)
        self._writer.set(drop_plans_from=self._fired if job.takes_over else None, **meta)

    def _fire_all(self, rig: Rig, live: LiveEstimates) -> None:
        job = self._job
        planner = Planner(job, self.run, rig, live.publish)
        every = reference_interval(job.campaign, self._total)
        last = self.run.date if rig.kind == "real" else None  # any other rig starts afresh
        since = max(time.time() - last.timestamp(), 0.0) if last else None
        keep = partial(self._writer.note, "settling")
        rig.resetter.remember(self.run.setting("settling"), since, keep)
        self._repeats = self.run.repeats()
        if every and self._fired:
            self._recall_references()
        self._time = BenchTime(job, rig, self.run.seconds, self._fired + len(self._repeats))
        pending = deque(self.run.plans(self._fired))
        live.shots_committed(self._fired)
        self._enter("running")
        while True:
            if not pending:
                batch = unless_cancelled(partial(planner.next_batch, self._fired), self.cancel)
                for warning in batch.warnings:
                    self._warn(warning)
                if batch.on_target:
                    self._notice("info", f"The target was reached after {self._fired} shots.")
                if not batch.plans:
                    break
                if batch.noise:
                    self._writer.note("noise", batch.noise)
                self._writer.add_batch(self._fired, batch.plans, batch.estimate)
                pending.extend(batch.plans)
            if every and self._fired % every == 0:
                self._fire_references(rig, 1)
            if not self._may_fire(rig, pending[0]):
                self._notice("info", f"The time was up after shot {self._fired}.")
                self._writer.set(ending="max_time")
                return
            self._fire(rig, pending.popleft(), len(pending))
            live.shots_committed(self._fired)
        if every and self._fired >= every:
            self._fire_references(rig, self._fired // every)

    def _may_fire(self, rig: Rig, plan: ShotPlan | None = None) -> bool:
        """Wait out a pause, and say whether there is time for another shot."""
        if not self.unpaused.is_set():
            rig.make_safe()
            self._writer.log("info", "Paused.")
            self._writer.set()
            self._enter("paused")
            # Polled, since a pause that comes just after Stop must not hold the rig.
            while not self.unpaused.wait(0.05) and not self.cancel.is_set():
                pass
            if not self.cancel.is_set():
                self._time.restart()
                self._enter("running")
        if self.cancel.is_set():
            raise Interrupted("Stopped.")
        return self._time.allows_a_shot(plan)

    def _fire(self, rig: Rig, plan: ShotPlan, queued: int) -> None:
        index, emit = self._fired, self._listeners.emit

        def show(traces: Mapping[str, Trace]) -> None:
            emit(SamplesArrived(index, traces))

        emit(ShotStarted(index, plan))
        shot = rig.shoot(index, plan, on_samples=show if self._listeners else None)
        self._writer.add_shot(shot, self._time.spend(shot))
        self._fired += 1
        self._watch.see(shot)
        total = max(self._total, self._fired + queued)
        emit(ShotCommitted(shot, self._fired, total, self._time.left(total - self._fired)))

    def _fire_references(self, rig: Rig, most: int) -> None:
        """Up to so many after the current shot, counting those of an earlier sitting."""
        while (
            self._watch.is_in_doubt
            or sum(follows == self._fired for _, follows in self._repeats[-most:]) < most
        ):
            index = self._watch.choose(self._fired)
            if index is None or not self._may_fire(rig):
                return
            [plan] = self.run.plans(index, index + 1)
            if self._job.campaign.experiment.excitation == "balanced" and not plan.interval:
                # A plan rebuilt after damage has lost its interval, and the longest is not safe.
                times = next(iter(self.run.shot(index).traces.values())).times
                plan = replace(plan, interval=float(times[-1]) / max(len(times) - 1, 1) or None)
            plan = replace(plan, bands={})  # a drift is to be measured, not cut short
            repeat = rig.shoot(len(self._repeats), plan, kind="reference")
            if warning := self._watch.judge(self.run.shot(index), repeat, self._fired):
                self._warn(warning)
            self._writer.add_shot(
                repeat, self._time.spend(repeat), repeats=index, follows=self._fired
            )
            self._repeats.append((index, self._fired))

    def _recall_references(self) -> None:
        """Bring the drift watch to where an unbroken run would have it."""
        due = deque(enumerate(self._repeats))
        for shot in self.run.iter_shots():
            fired = shot.index + 1
            if self.cancel.is_set():
                raise Interrupted("Stopped.")
            self._watch.see(shot)
            while due and due[0][1][1] == fired:
                number, (index, _) = due.popleft()
                self._watch.judge(self.run.shot(index), self.run.shot(number, "reference"), fired)

    def _notice(self, level: Literal["info", "warning"], message: str) -> None:
        self._writer.log(level, message)
        self._listeners.emit(Notice(level, message))

    def _say_split(self, message: str) -> None:
        if self._listeners:
            self._notice("warning", message)
        else:  # a script that does not listen must hear of it too
            logging.getLogger("labnet").warning(message)

    def _warn(self, message: str) -> None:
        """A warning that every result from this run carries too."""
        if message not in self._warned:
            self._warned.add(message)
            self._writer.warn(message)
            self._notice("warning", message)


def _listed(identities: Mapping[str, str]) -> str:
    return "; ".join(f'"{name}" as {identity}' for name, identity in identities.items())
