"""A multiplexed 16-bit card with the channels, ranges and rates of a PCIe-6363.

It answers the part of NI's gRPC service that labnet's driver uses, and refuses what NI-DAQmx does:
a level out of range, a buffer of one sample, a second task on a timing engine that is in use.
"""

import re
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from labnet.model.shot import Floats, Range
from labnet.rig.protocols import Clock
from labnet_firmware_sim.emulator import Emulator, Pins
from labnet_firmware_sim.ni.gateway import serve_grpc
from labnet_firmware_sim.server import LOOPBACK

_NAME = "Dev1"
_CHANNELS = {"ai": 32, "ao": 4}
_RANGES = {"ai": (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0), "ao": (5.0, 10.0)}
_FASTEST = {"ai": 2e6, "ao": 2.857e6}
_FASTEST_SCAN = 1e6  # shared by the channels
_TIMEBASE = 100e6
_SLOWEST = _TIMEBASE / 2**32
_PADDING = 10e-6  # between two channels' conversions, where there is room
_CODES_PER_RANGE = 2**15 / 1.05  # the converters reach a little past their nominal range
_TYPES = {"ai": 10100, "ao": 10102, "do": 10153}
_FINITE, _START_TRIGGER, _COMMIT = 10178, 12491, 3
_AO_START = f"/{_NAME}/ao/StartTrigger"
_PFI = re.compile(rf"/{_NAME}/PFI([0-9]|1[0-5])")

_DEVICE = {  # by NI-DAQmx's numbers for its attributes
    0x0631: "PCIe-6363",
    0x0632: 0xE0000001,
    0x231E: f"{_NAME}/ai0:{_CHANNELS['ai'] - 1}",
    0x231F: f"{_NAME}/ao0:{_CHANNELS['ao'] - 1}",
    0x298C: _FASTEST["ai"],
    0x298D: _FASTEST_SCAN,
    0x298E: _SLOWEST,
    0x298F: False,
    0x2990: [end for volts in _RANGES["ai"] for end in (-volts, volts)],
    0x2996: True,
    0x2997: _FASTEST["ao"],
    0x2998: _SLOWEST,
    0x299B: [end for volts in _RANGES["ao"] for end in (-volts, volts)],
}


class _Refused(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code


@dataclass
class _Task:
    name: str
    kind: str = ""
    names: list[str] = field(default_factory=list)
    spans: list[Range] = field(default_factory=list)
    rate: float = 0.0  # 0: on demand
    count: int = 0
    source: str = ""  # of the start trigger
    exports: bool = False
    buffer: Floats | None = None
    reserved: bool = False
    running: bool = False
    began: float | None = None
    taken: int = 0
    appointments: list[Callable[[], None]] = field(default_factory=list)

    @property
    def numbers(self) -> list[int]:
        return [int(name.rpartition(self.kind)[2]) for name in self.names]

    @property
    def conversion_rate(self) -> float:
        return max(1 / (1 / _FASTEST_SCAN + _PADDING), self.rate * len(self.names))

    def step(self, row: int) -> float:
        """Volts for each code, in the least range that holds what was asked."""
        peak = max(map(abs, self.spans[row]))
        return next(volts for volts in _RANGES[self.kind] if peak <= volts) / _CODES_PER_RANGE

    def converted(self, row: int, volts: Floats) -> Floats:
        return np.round(volts / self.step(row)).clip(-(2**15), 2**15 - 1) * self.step(row)


class NiDaqEmulator(Emulator):
    wire = "visa"

    def __init__(self, pins: Pins) -> None:
        from nidaqmx._stubs import nidaqmx_pb2

        super().__init__(pins)
        self._messages = nidaqmx_pb2
        self._calls: dict[str, Callable[[Any], dict[str, Any] | None]] = {
            "CreateTask": self._create,
            "ClearTask": lambda request: self._clear(self._task(request)),
            "CreateAIVoltageChan": partial(self._add_analog, "ai"),
            "CreateAOVoltageChan": partial(self._add_analog, "ao"),
            "CreateDOChan": self._add_line,
            "CfgSampClkTiming": self._set_clock,
            "CfgDigEdgeStartTrig": self._set_trigger,
            "ExportSignal": self._export,
            "TaskControl": self._control,
            "StartTask": lambda request: self._start(self._task(request)),
            "IsTaskDone": self._is_done,
            "WriteAnalogF64": self._write,
            "WriteDigitalLines": self._write_line,
            "ReadAnalogF64": self._read,
        }
        self._tasks: dict[str, _Task] = {}
        self.reboot()

    @staticmethod
    @contextmanager
    def gateway(port: int, clock: Clock) -> Iterator[str]:
        with serve_grpc(port, clock) as own_port:
            yield f"grpc://{LOOPBACK}:{own_port}/{_NAME}"

    def reboot(self) -> None:
        self.connected()
        for task in list(self._tasks.values()):
            self._clear(task)
        for channel in self.pins.outputs:
            self.pins.output(channel, 0.0)

    def connected(self) -> None:
        self._typed = b""

    def receive(self, data: bytes) -> None:
        *lines, self._typed = (self._typed + data).split(b"\n")
        for line in lines:
            method, _, body = line.decode("ascii").partition(" ")
            request = getattr(self._messages, f"{method}Request").FromString(b64decode(body))
            try:
                fields = self._call(method, request) or {}
                reply = getattr(self._messages, f"{method}Response")(**fields)
                self.pins.send(b"0 %s\n" % b64encode(reply.SerializeToString()))
            except _Refused as refusal:
                self.pins.send(b"%d %s\n" % (refusal.code, b64encode(str(refusal).encode())))

    def trigger_edge(self, rising: bool) -> None:
        if rising:
            self._trigger(lambda source: bool(_PFI.fullmatch(source)))

    def _call(self, method: str, request: Any) -> dict[str, Any] | None:
        if method in self._calls:
            return self._calls[method](request)
        if method.startswith("GetSystemInfoAttribute"):
            return {"value": 0}
        if method.startswith("GetDeviceAttribute") and request.attribute_raw in _DEVICE:
            if request.device_name != _NAME:
                raise _Refused(-200220, f"There is no device {request.device_name}.")
            return {"value": _DEVICE[request.attribute_raw]}
        if re.match("Get(Task|Chan|Timing|Read|Write)Attribute", method):
            field = "value_raw" if method.endswith("AttributeInt32") else "value"
            return {field: self._attribute(self._task(request), request)}
        raise _Refused(-200452, f"The emulator does not know {method}.")

    def _attribute(self, task: _Task, request: Any) -> Any:
        match request.attribute_raw:
            case 0x1276:
                return task.name
            case 0x1273:
                return ", ".join(task.names)
            case 0x187F:
                return _TYPES[task.kind]
            case 0x1931:
                return [0.0, 1 / task.step(task.names.index(request.channel))]
            case 0x1344:
                return task.rate
            case 0x1848:
                return task.conversion_rate
            case 0x217E:
                return len(task.names)
            case 0x217F:
                return 1
            case 0x1223:
                return self._clocked(task) - task.taken
            case 0x192A | 0x192B:
                return self._clocked(task)
        raise _Refused(-200452, f"The emulator does not know {request.attribute_raw:#x}.")

    def _task(self, request: Any, *, idle: bool = False) -> _Task:
        if (task := self._tasks.get(request.task.name)) is None:
            raise _Refused(-200088, "There is no such task.")
        if idle and task.running:
            raise _Refused(-200479, "This cannot be done while the task runs.")
        return task

    def _create(self, request: Any) -> dict[str, Any]:
        name = request.session_name or f"task{len(self._tasks)}"
        is_new = name not in self._tasks
        self._tasks.setdefault(name, _Task(name))
        return {"task": {"name": name}, "new_session_initialized": is_new}

    def _clear(self, task: _Task) -> None:
        """The outputs stay where they are."""
        for cancel in task.appointments:
            cancel()
        del self._tasks[task.name]

    def _add_analog(self, kind: str, request: Any) -> None:
        task, name = self._task(request, idle=True), request.physical_channel
        found = re.fullmatch(rf"{_NAME}/{kind}([0-9]+)", name)
        if not found or int(found[1]) >= _CHANNELS[kind] or task.kind not in ("", kind):
            raise _Refused(-200170, f"There is no channel {name} for this task.")
        if not -_RANGES[kind][-1] <= request.min_val < request.max_val <= _RANGES[kind][-1]:
            raise _Refused(-200077, f"{name} has no such range.")
        task.kind = kind
        task.names.append(name)
        task.spans.append((request.min_val, request.max_val))

    def _add_line(self, request: Any) -> None:
        task = self._task(request, idle=True)
        if not re.fullmatch(rf"{_NAME}/port[0-2]/line[0-7]", request.lines):
            raise _Refused(-200170, f"There is no line {request.lines}.")
        task.kind, task.names = "do", [request.lines]

    def _set_clock(self, request: Any) -> None:
        task = self._task(request, idle=True)
        is_scan = task.kind == "ai" and len(task.names) > 1
        fastest = _FASTEST_SCAN / len(task.names) if is_scan else _FASTEST[task.kind]
        if not _SLOWEST <= request.rate <= fastest * (1 + 1e-9):
            raise _Refused(-200077, f"It cannot run at {request.rate:g} samples a second.")
        if request.sample_mode_raw != _FINITE or request.samps_per_chan < 2:
            raise _Refused(-200077, "The emulator takes finite tasks of two samples or more.")
        # The clock divides the timebase, and is rounded up to the next rate that does.
        task.rate = _TIMEBASE / int(_TIMEBASE / request.rate * (1 + 1e-12))
        task.count = request.samps_per_chan

    def _set_trigger(self, request: Any) -> None:
        task, source = self._task(request, idle=True), request.trigger_source
        if not (_PFI.fullmatch(source) or (source == _AO_START and task.kind == "ai")):
            raise _Refused(-89120, f"There is no route from {source}.")
        task.source = source

    def _export(self, request: Any) -> None:
        if request.signal_id_raw != _START_TRIGGER or not _PFI.fullmatch(request.output_terminal):
            raise _Refused(-89120, f"There is no route to {request.output_terminal}.")
        self._task(request, idle=True).exports = True

    def _control(self, request: Any) -> None:
        if request.action_raw != _COMMIT:
            raise _Refused(-200077, "The emulator can only commit a task.")
        self._reserve(self._task(request, idle=True))

    def _reserve(self, task: _Task) -> None:
        others = (other for other in self._tasks.values() if other is not task)
        if any(other.reserved and other.kind == task.kind for other in others):
            raise _Refused(-50103, "Another task has reserved this part of the card.")
        task.reserved = True

    def _start(self, task: _Task) -> None:
        if task.running:
            raise _Refused(-200479, "The task is running already.")
        if task.kind == "ao" and task.rate and (task.buffer is None or task.buffer.shape[1] < 2):
            raise _Refused(-200462, "There is too little in the output's buffer.")
        self._reserve(task)
        task.running = True
        if task.rate and not task.source:
            self._begin(task)

    def _trigger(self, is_source: Callable[[str], bool]) -> None:
        for task in list(self._tasks.values()):
            if task.running and task.began is None and is_source(task.source):
                self._begin(task)

    def _begin(self, task: _Task) -> None:
        task.began = self.pins.now()
        if task.buffer is not None:
            # A buffer that is shorter than the count is played again, as NI-DAQmx does.
            levels = task.buffer[:, np.arange(task.count) % task.buffer.shape[1]]
            changes = np.flatnonzero(np.diff(levels).any(axis=0)) + 1
            self._put(task, levels[:, 0])
            for update in changes:
                put = partial(self._put, task, levels[:, update])
                task.appointments.append(self.pins.at(task.began + update / task.rate, put))
            self._trigger(_AO_START.__eq__)
        if task.exports:
            self.pins.set_trigger(True)
            self.pins.set_trigger(False)

    def _put(self, task: _Task, levels: Floats) -> None:
        for channel, level in zip(task.numbers, levels, strict=True):
            self.pins.output(channel, level)

    def _clocked(self, task: _Task) -> int:
        """How many samples are complete."""
        if task.began is None:
            return 0
        scan = (len(task.names) - 1) / task.conversion_rate * (task.kind == "ai")
        return min(task.count, int((self.pins.now() - task.began - scan) * task.rate + 1 + 1e-6))

    def _is_done(self, request: Any) -> dict[str, Any]:
        task = self._task(request)
        return {"is_task_done": not task.running or self._clocked(task) == task.count}

    def _write(self, request: Any) -> dict[str, Any]:
        task = self._task(request, idle=True)
        volts = np.reshape(request.write_array, (len(task.names), request.num_samps_per_chan))
        for row, (low, high) in enumerate(task.spans):
            if volts[row].min() < low or volts[row].max() > high:
                raise _Refused(-200561, f"A level is outside the range of {task.names[row]}.")
            volts[row] = task.converted(row, volts[row])
        if task.rate:
            task.buffer = volts
        elif request.auto_start:
            self._reserve(task)
            self._put(task, volts[:, -1])
        return {"samps_per_chan_written": request.num_samps_per_chan}

    def _write_line(self, request: Any) -> dict[str, Any]:
        self._reserve(self._task(request))
        self.pins.hold_reset(
            bool(request.write_array[-1]) != self.pins.options.get("reset_invert", False)
        )
        return {"samps_per_chan_written": 1}

    def _read(self, request: Any) -> dict[str, Any]:
        task, count = self._task(request), request.num_samps_per_chan
        self._reserve(task)
        if not task.rate:
            times, skew = np.full(count, self.pins.now()), 0.0
        elif task.began is None or count > self._clocked(task) - task.taken:
            raise _Refused(-200284, "Some of the samples have not yet been acquired.")
        else:
            times = task.began + np.arange(task.taken, task.taken + count) / task.rate
            task.taken, skew = task.taken + count, 1 / task.conversion_rate
        volts = [
            task.converted(row, self.pins.read(channel, times + row * skew))
            for row, channel in enumerate(task.numbers)
        ]
        return {"read_array": np.concatenate(volts).tolist(), "samps_per_chan_read": count}
