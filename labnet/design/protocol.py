"""What a design implements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from labnet.campaign import Campaign
from labnet.identification.result import Result
from labnet.model.shot import Range, Shot, ShotPlan


@dataclass(frozen=True)
class Progress:
    """All that a design may know. Nothing in it depends on timing, or on the simulation's truth."""

    campaign: Campaign  # without its [simulation]
    ranges: Mapping[str, Range]  # each node that has an actuator -> the impulses or steps it allows
    width: float  # of the pulses, in seconds
    fired: int  # shots committed so far, which is also the next shot's index
    shots: Callable[[], Sequence[Shot]]
    estimate: Callable[[], Result | None]  # waits for a fit of exactly those shots
    warn: Callable[[str], None]
    # By node with an actuator: the range of its held inputs, and the step between two of them.
    drives: Mapping[str, Range] = field(default_factory=dict)
    resolutions: Mapping[str, float] = field(default_factory=dict)
    shortest_interval: float = 0.0  # that a plan may ask for


class Design(Protocol):
    def total(self, campaign: Campaign) -> int:
        """How many shots it expects to fire in all."""

    def next_batch(self, progress: Progress) -> Sequence[ShotPlan]:
        """The next shots, or none when it is done.

        The answer must depend only on `progress`, with random numbers drawn from the campaign's
        seed and `progress.fired`, so that a resumed run equals an unbroken one.
        """
