"""Shots' readings and their sensitivities, to a tolerance. All error control is here.

The kernel bounds each step's error. What a caller needs is the error of the readings, so `refine`
measures that against a tighter integration, and tightens the shots that need it.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Indices, Mask
from labnet.model.waveform import Change, Schedule
from labnet.simulate.dynamics import Dynamics
from labnet.simulate.kernel.entry import kernel
from labnet.simulate.kernel.methods import Name, method
from labnet.simulate.kernel.workspace import Answer, Readings, Request, Status, workspace
from labnet.simulate.program import Compiled, Drive, compile_program

LOOSEST, TIGHTEST = 1e-3, 2e-15
_CHECK = 1 / 30  # the tolerance of the integration that another is checked against
_LEAST_GROUP = 8  # fewer like shots than fill the kernel's lanes are not worth their own program
_MOST_GROUPS = 64
_NO_LIMITS = np.zeros((0, 2))


class Group(NamedTuple):
    """Neighbouring shots that run one program."""

    first: int
    stop: int
    drive: Drive


class Watch(NamedTuple):
    extremes: Floats  # (shots, nodes, 2): each node's least and greatest state; NaN if it rests
    exits: Floats  # when each shot first passes a limit or fails; infinite if it never does


class Integrator:
    """For one model and one list of shots, in which those that excite the same nodes adjoin.

    `sizes` is how large each node may get. A node that starts at rest has no size of its own yet,
    and its first steps are judged by this one.
    """

    def __init__(self, dynamics: Dynamics, schedule: Schedule, sizes: Floats | float) -> None:
        shots, nodes = len(schedule.begins), len(dynamics.network.nodes)
        self.dynamics, self.schedule = dynamics, schedule
        self.sizes = np.array(np.broadcast_to(sizes, (shots, nodes)), order="C")
        self.tolerances = np.full(shots, LOOSEST)
        self.least_steps = 1
        self._workspace = lru_cache(maxsize=8)(workspace)
        self.status = np.zeros(shots, dtype=np.intp)  # of the last integration
        self.steps = np.zeros(shots, dtype=np.intp)  # likewise

    @cached_property
    def groups(self) -> list[Group]:
        schedule, shots = self.schedule, len(self.schedule.begins)
        excited = np.zeros((shots, self.sizes.shape[1]), dtype=bool)
        excited[schedule.rows, schedule.nodes] = True
        bounds = np.array([0, *np.flatnonzero(np.diff(excited, axis=0).any(axis=1)) + 1, shots])
        large = np.diff(bounds) >= _LEAST_GROUP
        large &= large.sum() <= _MOST_GROUPS
        bounds = bounds[np.r_[True, large[1:] | large[:-1], True]].tolist()
        slots = schedule.nodes * len(Change) + schedule.kinds
        groups = []
        for first, stop in pairwise(bounds):
            used = np.unique(slots[schedule.bounds[first] : schedule.bounds[stop]]).tolist()
            drive = frozenset((slot // len(Change), Change(slot % len(Change))) for slot in used)
            groups.append(Group(first, stop, drive))
        return groups

    def aim(self, relative: Floats, shots: Mask, *, only_tighter: bool = False) -> None:
        """Set these shots' tolerances, which `refine` can then check."""
        loosest = self.tolerances if only_tighter else LOOSEST
        np.copyto(self.tolerances, np.fmax(np.fmin(relative, loosest), TIGHTEST), where=shots)

    def columns(self, group: Group, sensors: Indices) -> Indices:
        """The unknowns that can move a reading of these shots."""
        return self._compiled(group, sensors, True, False).columns

    def solve(
        self,
        unknowns: Unknowns,
        readings: Readings,
        ends: Floats,
        group: Group,
        output: Floats,
        *,
        rate_columns: Indices | None = None,
        schedule: Schedule | None = None,
        tighter: float = 1.0,
        most_steps: int = 0,
        watch: tuple[Floats, Watch] | None = None,
    ) -> None:
        """Write a row of `output` for each reading of the group's shots that end after -inf.

        The last column takes the state, which is NaN from a failure on; `status` then says why.
        If there are more columns, the first take the sensitivities to `columns`.
        A shot also fails once it has taken `most_steps`, unless that is 0.
        """
        shots = group.first + (ends[group.first : group.stop] > -np.inf).nonzero()[0]
        if not len(shots):
            return
        tolerances = self.tolerances if tighter == 1 else self.tolerances * tighter
        limits, seen = watch or (_NO_LIMITS, Watch(_NO_LIMITS[None], _NO_LIMITS.ravel()))
        request = Request(
            shots,
            unknowns.shared,
            np.ascontiguousarray(unknowns.own),  # another layout would compile another kernel
            ends,
            tolerances,
            self.sizes,
            self.least_steps,
            most_steps,
            limits,
            int(readings.bounds[group.first * len(readings.nodes)]),
            np.full(len(readings.nodes), -1) if rate_columns is None else rate_columns,
        )
        answer = Answer(output, self.status, self.steps, *seen)
        for name in (self._explicit_method(group, tolerances), "stiff"):
            program = self._compiled(
                group, readings.nodes, output.shape[1] > 1, name == "stiff"
            ).program
            table = method(name)
            sizes = len(program.constants), len(program.forcing), len(table.stages)
            work = self._workspace(*sizes, len(readings.nodes))
            kernel()(program, table, schedule or self.schedule, readings, request, answer, work)
            shots = shots[self.status[shots] == Status.STIFF.value]
            if not len(shots):
                break
            request = request._replace(shots=shots)

    def states(
        self,
        unknowns: Unknowns,
        readings: Readings,
        ends: Floats,
        *,
        schedule: Schedule | None = None,
        tighter: float = 1.0,
    ) -> Floats:
        """Every reading. Those of a shot that ends at -inf are 0."""
        output = np.zeros((len(readings.times), 1))
        for group, part in self._parts(readings):
            self.solve(
                unknowns, readings, ends, group, output[part], schedule=schedule, tighter=tighter
            )
        return output[:, 0]

    def watch(
        self,
        unknowns: Unknowns,
        sensors: Indices,
        ends: Floats,
        limits: Floats | None = None,
        schedule: Schedule | None = None,
    ) -> Watch:
        """Follow the nodes that the sensors see, and learn their sizes. Limits are (nodes, 2)."""
        shots, nodes = self.sizes.shape
        seen = Watch(np.full((shots, nodes, 2), np.nan), np.full(shots, np.inf))
        bounds = np.zeros(shots * len(sensors) + 1, dtype=np.intp)
        nothing = Readings(sensors, bounds, np.zeros(0), np.zeros((shots, len(sensors))))
        watch = np.tile([-np.inf, np.inf], (nodes, 1)) if limits is None else limits, seen
        for group in self.groups:
            self.solve(
                unknowns, nothing, ends, group, np.zeros((0, 1)), schedule=schedule, watch=watch
            )
        peaks = np.abs(seen.extremes).max(axis=2)
        is_sound = (peaks > 1e-100) & (peaks < 1e100) & (self.status == 0)[:, None]
        np.copyto(self.sizes, peaks, where=is_sound)
        return seen

    def refine(
        self,
        unknowns: Unknowns,
        readings: Readings,
        ends: Floats,
        allowed: Floats,
        schedule: Schedule | None = None,
    ) -> tuple[Floats, bool]:
        """Tighten each shot until the root mean square error of its traces is `allowed` or less.

        Returns the errors that are left, as (shots, sensors) like `allowed`, and whether any shot
        was tightened. An error is infinite where the integration fails.
        """
        counts = np.diff(readings.bounds)
        starts, present = readings.bounds[:-1][counts > 0], counts > 0
        errors, pending, changed = np.zeros(allowed.shape), ends.copy(), False
        while True:
            change = self.states(unknowns, readings, pending, schedule=schedule)
            change -= self.states(unknowns, readings, pending, schedule=schedule, tighter=_CHECK)
            squares = np.zeros(len(counts))
            squares[present] = np.add.reduceat(change * change, starts) / counts[present]
            found = np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf).reshape(errors.shape)
            errors[pending > -np.inf] = found[pending > -np.inf]
            excess = (found / allowed).max(axis=1)
            tighten = (excess > 1) & (excess < np.inf) & (self.tolerances > TIGHTEST)
            if not tighten.any():
                return errors, changed
            tighter = self.tolerances[tighten] / np.minimum(4 * excess[tighten], 1e4)
            self.tolerances[tighten] = np.maximum(tighter, TIGHTEST)
            pending[~tighten], changed = -np.inf, True

    def _parts(self, readings: Readings) -> Iterator[tuple[Group, slice]]:
        bounds = readings.bounds[:: len(readings.nodes)]
        return ((group, slice(bounds[group.first], bounds[group.stop])) for group in self.groups)

    def _compiled(
        self, group: Group, sensors: Indices, sensitivities: bool, implicit: bool
    ) -> Compiled:
        wanted = tuple(sensors.tolist())
        return compile_program(self.dynamics, group.drive, wanted, sensitivities, implicit)

    def _explicit_method(self, group: Group, tolerances: Floats) -> Name:
        """High order pays only where steps can be long: not past a kink, or many changes."""
        tolerance, bounds = tolerances[group.first : group.stop].min(), self.schedule.bounds
        changes = (bounds[group.stop] - bounds[group.first]) / (group.stop - group.first)
        if changes > 200 and tolerance > 1e-6:
            return "third"
        network = self.dynamics.network
        is_broken = changes > 50 or network.splines or not network.is_smooth
        return "eighth" if tolerance < (1e-11 if is_broken else 1e-6) else "fifth"
