"""The bench's time: actions that run in order, each at exactly its moment."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(order=True)
class Appointment:
    time: float
    order: int
    action: Callable[[], object] | None = field(compare=False)
    owner: str = field(compare=False)

    def cancel(self) -> None:
        self.action = None


class Timeline:
    def __init__(self) -> None:
        self.now = 0.0
        self._queue: list[Appointment] = []
        self._awaited: list[Appointment] = []
        self._order = itertools.count()

    def add(
        self, time: float, action: Callable[[], object], owner: str, *, awaited: bool
    ) -> Appointment:
        appointment = Appointment(time, next(self._order), action, owner)
        heapq.heappush(self._queue, appointment)
        if awaited:
            self._awaited.append(appointment)
        return appointment

    def cancel_all(self, owner: str) -> None:
        for appointment in self._queue:
            if appointment.owner == owner:
                appointment.cancel()

    def next_time(self) -> float | None:
        return self._queue[0].time if self._queue else None

    def run_until(self, time: float) -> None:
        """Run all that is due by `time`. An action may itself move time on."""
        while self._queue and self._queue[0].time <= max(time, self.now):
            appointment = heapq.heappop(self._queue)
            action, appointment.action = appointment.action, None
            if action is not None:
                self.now = max(self.now, appointment.time)
                action()
        self.now = max(self.now, time)

    def run_awaited(self) -> None:
        """Jump ahead until the host is blocked on nothing."""
        while self._awaited:
            appointment = self._awaited.pop(0)
            if appointment.action is not None:
                self.run_until(appointment.time)
