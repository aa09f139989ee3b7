"""A source of noise in a result, and the bench's words for it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

# By kind: what one source is, and what all of that kind are called.
_WORDS = {
    "white": ("white noise of {size:.2g} at sensor {node}", "the white noise costs"),
    "rounding": ("of which rounding makes {size:.2g} at sensor {node}", "the rounding costs"),
    "proportional": ("noise of {percent:.2g}% of the signal at sensor {node}", "the noise that grows with the signal costs"),
    "correlated": ("noise of {size:.2g} that lasts {time:.2g} s at sensor {node}", "the slow noise costs"),
    "offset": ("an offset that moves by {size:.2g} between shots at sensor {node}", "the moving offsets cost"),
    "hum": ("hum of amplitude {size:.2g} at {frequency:.4g} Hz (or an alias) at sensor {node}", "the hum costs"),
    "jitter": ("sampling that starts {size:.2g} s early or late at sensor {node}", "the sensors' timing costs"),
    "reset": ("resets that leave {size:.2g} at node {node}", "the resets cost"),
    "dose": ("pulses that vary by {percent:.2g}% at node {node}", "the varying pulses cost"),
    "level": ("held levels that vary by {percent:.2g}% at node {node}", "the varying levels cost"),
    "timing": ("inputs that come {size:.2g} s early or late at node {node}", "the actuators' timing costs"),
    "process": ("noise that adds {size:.2g} in a second at node {node}", "the noise that the nodes integrate costs"),
}  # fmt: skip


class NoiseSource(NamedTuple):
    """`size` is a standard deviation, but for hum, where it is the amplitude."""

    kind: str
    node: str
    size: float
    cost: float | None = None  # the factor by which the errors would fall without this whole kind
    frequency: float | None = None  # of hum, in hertz
    time: float | None = None  # in which correlated noise forgets, in seconds

    def __str__(self) -> str:
        return _WORDS[self.kind][0].format(percent=100 * self.size, **self._asdict())

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value is not None}


def dearest(sources: Sequence[NoiseSource]) -> str:
    """A sentence on the kind that costs most, or nothing if none costs much."""
    cost, kind = max(((source.cost or 0.0, source.kind) for source in sources), default=(0.0, ""))
    if cost < 1.05:
        return ""
    factor = f"{cost:.1f}" if cost < 10 else f"{cost:.0f}"
    return f"Of these, {_WORDS[kind][1]} most: a factor of {factor} in the errors."
