"""A source of noise in a result, and the bench's words for it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

_ONE = {
    "white": "white noise of {size:.2g} at sensor {node}",
    "rounding": "rounding, which makes {size:.2g} of the white noise at sensor {node}",
    "proportional": "noise of {percent:.2g}% of the signal at sensor {node}",
    "correlated": "slow noise of {size:.2g} that lasts {time:.2g} s at sensor {node}",
    "offset": "an offset that moves by {size:.2g} between shots at sensor {node}",
    "hum": "hum of amplitude {size:.2g} at {frequency:.4g} Hz (or an alias) at sensor {node}",
    "jitter": "sampling that starts {size:.2g} s early or late at sensor {node}",
    "reset": "resets that leave {size:.2g} at node {node}",
    "dose": "pulses that vary by {percent:.2g}% at node {node}",
    "level": "held levels that vary by {percent:.2g}% at node {node}",
    "timing": "inputs that come {size:.2g} s early or late at node {node}",
    "process": "noise that adds {size:.2g} in a second to node {node}",
}
_COST = {
    "proportional": "the noise that grows with the signal costs",
    "correlated": "the slow noise costs",
    "offset": "the moving offsets cost",
    "hum": "the hum costs",
    "jitter": "the sensors' timing costs",
    "reset": "the resets cost",
    "dose": "the varying pulses cost",
    "level": "the varying levels cost",
    "timing": "the actuators' timing costs",
    "process": "the noise that the nodes integrate costs",
}


class NoiseSource(NamedTuple):
    """`size` is a standard deviation, but for hum, where it is the amplitude."""

    kind: str
    node: str
    size: float
    cost: float | None = None  # the factor by which the errors would fall without this whole kind
    frequency: float | None = None  # of hum, in hertz
    time: float | None = None  # in which correlated noise forgets, in seconds

    def __str__(self) -> str:
        return _ONE[self.kind].format(percent=100 * self.size, **self._asdict())

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value is not None}


def noise_lines(sources: Sequence[NoiseSource]) -> list[str]:
    """Each source, and then which costs most. Nothing, if all the noise is white."""
    if all(source.kind == "white" for source in sources):
        return []
    kinds = [source.kind for source in sources]
    lines = [f"{source}." for source in sorted(sources, key=lambda s: kinds.index(s.kind))]
    return [line[0].upper() + line[1:] for line in lines] + [*filter(None, [_dearest(sources)])]


def _dearest(sources: Sequence[NoiseSource]) -> str:
    """A sentence on the kind that costs most, or nothing if none costs much."""
    cost, kind = max(((source.cost or 0.0, source.kind) for source in sources), default=(0.0, ""))
    if cost < 1.05:
        return ""
    factor = f"{cost:.1f}" if cost < 10 else f"{cost:.0f}"
    return f"Of these, {_COST[kind]} most: a factor of {factor} in the errors."
