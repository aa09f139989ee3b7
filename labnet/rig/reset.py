"""Bringing the network back to rest between shots, by the method of the [reset] table."""

from collections.abc import Callable, Mapping
from typing import Any

from labnet.campaign import Campaign
from labnet.campaign.hardware import ResetSection
from labnet.campaign.keys import fault
from labnet.errors import RigError, did_you_mean
from labnet.rig.devices import Devices
from labnet.rig.protocols import Clock, DeviceContext, Reset
from labnet.rig.registry import load_driver
from labnet.rig.reset_check import RestCheck

ADAPTER = "[reset] adapter"  # the RTS adapter's name among the devices
_TRIES = 3
_SETTLING_MARGIN = 1.5
_KEYS = {  # beside `method` and `tolerance`
    "line": {"device"},
    "rts": {"address", "hold", "invert"},
    "settle": {"hold", "timeout"},
    "prompt": {"message"},
}


def choose_reset(section: ResetSection, drivers: Mapping[str, Any]) -> tuple[str, str | None]:
    """The method, and the device whose line it uses."""
    lines = [name for name, driver in drivers.items() if isinstance(driver, Reset)]
    given = {key for key, value in section if value} - {"method", "tolerance"}
    fitting = [method for method, keys in _KEYS.items() if given and given <= keys]
    if section.method is None and given and len(fitting) != 1:
        raise fault("reset.method", f"this is missing. Choose from: {', '.join(_KEYS)}.")
    method = section.method or (*fitting, "line" if lines else "prompt")[0]
    if method != "line":
        return method, ADAPTER if method == "rts" else None
    if not lines:
        raise fault("reset.method", 'no device has a reset line. Use "rts", "settle" or "prompt".')
    if section.device not in (None, *lines):
        message = f'no device "{section.device}" has a reset line. '
        raise fault("reset.device", message + did_you_mean(section.device or "", lines))
    return method, section.device or lines[0]


def rts_adapter(
    section: ResetSection, clock: Clock, log: Callable[[str], None], emulated_at: str | None
) -> Any:
    address = emulated_at or section.address
    if not address:
        raise fault("reset.address", 'the method "rts" needs the serial adapter, as in "COM4".')
    options = section.model_dump(include={"hold", "invert"}, exclude_none=True)
    context = DeviceContext(ADAPTER, address, (), (), clock, log, options, bool(emulated_at))
    return load_driver(ADAPTER, "rts")(context)


class Resetter:
    def __init__(
        self,
        campaign: Campaign,
        choice: tuple[str, str | None],
        devices: Devices,
        rest: RestCheck,
        clock: Clock,
        ask: Callable[[str], None],
        log: Callable[[str], None],
    ) -> None:
        self._section, (self._method, self._device) = campaign.reset, choice
        self._devices, self._rest, self._clock = devices, rest, clock
        self._ask, self._log = ask, log
        horizon = (campaign.experiment.interval or 1.0) * (campaign.experiment.samples or 1)
        self._hold = self._section.hold or horizon
        self._slowest = 0.0  # the longest that the sensors have taken to settle
        self._keep: Callable[[float], None] = lambda _: None
        self._follows_a_shot = False
        self._unwatched = 0.0  # seconds of the present settling that passed before this sitting

    def remember(self, slowest: float, since: float | None, keep: Callable[[float], None]) -> None:
        """Go on from an earlier sitting, whose last shot ended `since` seconds ago.

        `slowest` is the longest settling after a shot that it saw. `keep` is given it anew.
        """
        self._slowest, self._keep, self._follows_a_shot = slowest, keep, False
        self._unwatched = since if since and not slowest else 0.0

    def __call__(self, *, check: bool) -> None:
        if self._method == "settle":
            return self._settle()
        complaint = ""
        for _ in range(_TRIES):
            if complaint:
                self._log(f"After the reset {complaint}. Resetting again.")
            if self._device:
                with self._devices.using(self._device):
                    self._devices.drivers[self._device].reset()
            else:
                request = self._section.message or "Return every node of the network to zero."
                self._ask(f"Not at rest yet: {complaint}. {request}" if complaint else request)
            restless = self._rest.restless() if check else {}
            if not restless:
                return None
            complaint = _described(restless)
        by = f' by "{self._device}"' if self._device else ""
        raise RigError(
            f"The network is not at rest after {_TRIES} resets{by}: {complaint}. Nothing was "
            "fired. Check the reset's wiring and [reset], or, if that reading is the sensor's "
            "offset, allow for it with reset.tolerance."
        )

    def _settle(self) -> None:
        timeout = self._section.timeout or max(600.0, 100 * self._hold)
        start = self._clock.now()
        if not self._follows_a_shot:  # on resuming, a slow decay could pass for the sensor's offset
            self._clock.sleep(self._slowest - self._hold)
        if self._unwatched >= timeout:
            self._unwatched = 0.0
        elif self._unwatched:
            self._log("The run stopped before it saw the network settle, so this wait is longer.")
        before, was_restless, watched = self._rest.readings(), False, self._clock.now()
        while True:
            # Looks that grow apart keep a slow decay from passing for a standstill.
            waited = self._clock.now() - start
            age = self._unwatched + self._clock.now() - watched
            self._clock.sleep(max(self._hold, min(age / 4, timeout - waited)))
            now = self._rest.readings()
            restless = self._rest.moving(before, now) or self._rest.judge(now)
            waited = self._clock.now() - start
            if not restless:
                return self._outwait_hidden_nodes(waited, was_restless)
            was_restless = True
            if waited >= timeout:
                raise RigError(
                    f"The network has not settled in {timeout:g} s: {_described(restless)}. Only "
                    "nodes that leak return to zero by themselves. Choose another reset.method, "
                    "or raise reset.timeout or reset.tolerance."
                )
            before = now

    def _outwait_hidden_nodes(self, waited: float, was_restless: bool) -> None:
        """They decay on after the sensors lose sight of them, or never had it."""
        unwatched, self._unwatched = self._unwatched, 0.0
        took = waited + unwatched
        # If the sensors came to rest while nobody watched, `took` is only a bound.
        if was_restless or not unwatched:
            self._slowest = max(self._slowest, took)
            if self._follows_a_shot or unwatched:
                self._keep(self._slowest)
        self._follows_a_shot = True
        self._clock.sleep(_SETTLING_MARGIN * max(self._slowest, took) - took)


def _described(readings: Mapping[str, float]) -> str:
    return ", ".join(f'node "{node}" reads {value:.4g}' for node, value in readings.items())
