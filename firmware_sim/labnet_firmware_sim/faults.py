"""Seeded faults: which one strikes which reply, and what it does to the bytes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from labnet_firmware_sim.emulator import Wire

_ANY_WIRE = ("lost", "late", "truncated", "disconnect", "reboot")
# "corrupted" changes a byte of a reply, and "garbled" one of a request. TCP has its own checksum.
KINDS: Mapping[Wire, tuple[str, ...]] = {
    "visa": _ANY_WIRE,
    "serial": (*_ANY_WIRE, "corrupted", "garbled", "banner"),
}


@dataclass
class _Pending:
    device: str
    kind: str
    after: int  # replies that still pass unharmed


class Faults:
    def __init__(self, wires: Mapping[str, Wire], share: float, seed: int) -> None:
        self.met: list[tuple[str, str]] = []
        self.random = np.random.default_rng([seed, 1])
        self._wires, self._share = wires, share
        self._pending: list[_Pending] = []
        self._replies: Counter[str] = Counter()
        self._usual: Counter[str] = Counter()  # each device's replies in the last clean shot
        self._struck = False

    def inject(self, device: str, kind: str, after: int) -> None:
        if kind not in KINDS[self._wires[device]]:
            raise ValueError(f"{device} knows the faults {KINDS[self._wires[device]]}, not {kind}")
        self._pending.append(_Pending(device, kind, after))

    def begin_shot(self, *, redone: bool | None = None) -> None:
        """Perhaps aim a fault at any reply of the coming shot, unless it is being redone.

        Where the host does not say so, a shot counts as redone if the last one met a fault.
        """
        if not self._struck:
            self._usual = self._replies
        redone = self._struck if redone is None else redone
        self._replies, self._struck = Counter(), False
        if not redone and self.random.random() < self._share:
            device = list(self._wires)[self.random.integers(len(self._wires))]
            kind = str(self.random.choice(KINDS[self._wires[device]]))
            self.inject(device, kind, int(self.random.integers(max(self._usual[device], 1))))

    def on_request(self, device: str, request: bytes) -> bytes:
        return self.corrupt(request) if self._strike(device, request=True) else request

    def on_reply(self, device: str) -> str | None:
        """The kind of fault that the device's next reply meets, if any."""
        kind = self._strike(device, request=False)
        self._replies[device] += 1
        for pending in self._pending:
            pending.after -= pending.device == device
        return kind

    def corrupt(self, data: bytes) -> bytes:
        """The data with one bit flipped."""
        damaged = bytearray(data)
        damaged[self.random.integers(len(data))] ^= 1 << int(self.random.integers(8))
        return bytes(damaged)

    def truncate(self, data: bytes) -> bytes:
        return data[: self.random.integers(1, len(data))] if len(data) > 1 else b""

    def _strike(self, device: str, *, request: bool) -> str | None:
        for fault in self._pending:
            if fault.device == device and fault.after <= 0 and request == (fault.kind == "garbled"):
                self._pending.remove(fault)
                self.met.append((device, fault.kind))
                self._struck = True
                return fault.kind
        return None
