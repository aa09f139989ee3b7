"""Shots that a script chooses, and the checks that every plan passes before it is stored."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labnet.campaign import Campaign
from labnet.design import Progress
from labnet.design.expectation import expect, planned_shot
from labnet.errors import InputError, did_you_mean
from labnet.identification.result import Result
from labnet.model.shot import Range, ShotPlan
from labnet.model.waveform import Schedule
from labnet.rig.driven.playing import require_waveform
from labnet.simulate.dynamics import Dynamics
from labnet.storage.schema import decode_plan, encode_plan

_BATCH = 10  # so that later shots are checked against what the earlier ones showed
_SURE = 3.0  # standard errors past the limit, at which a script's shot is refused


@dataclass(frozen=True)
class ListedShots:
    """The design that fires a list, after the `first` shots that a run already holds."""

    plans: Sequence[ShotPlan]
    first: int = 0

    def total(self, campaign: Campaign) -> int:
        return self.first + len(self.plans)

    def next_batch(self, progress: Progress) -> Sequence[ShotPlan]:
        done = progress.fired - self.first
        return self.plans[done : done + _BATCH]


def checked_plans(
    plans: Sequence[ShotPlan], first: int, campaign: Campaign, ranges: Mapping[str, Range]
) -> list[ShotPlan]:
    """The plans exactly as the run stores them, or InputError if one may not be fired."""
    checked = []
    for number, given in enumerate(plans, first + 1):
        try:
            plan = decode_plan(encode_plan(given))
        except (AttributeError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"Shot {number} is not a plan: {given!r:.80}. Give numbers by node, as in "
                'ShotPlan(impulses={"1": 0.5}, waveforms={"2": [(0, 0.3), (1.5, 0)]}).'
            ) from None
        stepped = campaign.experiment.excitation == "step"
        commands, others = (plan.steps, plan.impulses) if stepped else (plan.impulses, plan.steps)
        _check_driving(plan, number, campaign, ranges)
        if others and campaign.experiment.excitation != "balanced":
            raise InputError(
                f"Shot {number} has {'impulses' if stepped else 'steps'}, but the campaign's "
                f'excitation is "{campaign.experiment.excitation}". Change one of the two.',
                key="experiment.excitation",
            )
        for node, size in commands.items():
            if node not in ranges:
                hint = did_you_mean(node, ranges)
                raise InputError(f'Shot {number} excites "{node}", which has no actuator. {hint}')
            low, high = ranges[node]
            slack = 1e-9 * (high - low)
            if size != 0 and not low - slack <= size <= high + slack:
                raise InputError(
                    f'Shot {number} asks for {size:g} at node "{node}", outside {low:g} to '
                    f"{high:g}. Keep to the amplitude, the limit and the actuator's reach.",
                    key="experiment.amplitude",
                )
        checked.append(plan)
    return checked


def _check_driving(plan: ShotPlan, number: int, campaign: Campaign, wired: Collection[str]) -> None:
    longest = campaign.experiment.interval or math.inf
    if plan.interval is not None and not 0 < plan.interval <= longest * (1 + 1e-9):
        raise InputError(
            f"Shot {number} has an interval of {plan.interval:g} s. Give a positive one of at most "
            f"experiment.interval, which is {longest:g} s.",
            key="experiment.interval",
        )
    for node, band in plan.bands.items():
        if node not in campaign.model.measured:
            raise InputError(
                f'Shot {number} has a band for "{node}". Give one only for a measured node.'
            )
        if not all(low <= high for low, high in band):
            raise InputError(
                f'In shot {number} the band for "{node}" is upside down. Give (low, high) pairs.'
            )
    if both := plan.steps.keys() & plan.waveforms.keys():
        raise InputError(f'Shot {number} gives "{min(both)}" a step and a waveform. Keep one.')
    is_balanced = campaign.experiment.excitation == "balanced"
    for node, pairs in (plan.held if is_balanced else plan.waveforms).items():
        if node not in wired:
            hint = did_you_mean(node, wired)
            raise InputError(f'Shot {number} drives "{node}", which has no actuator. {hint}')
        try:
            require_waveform(node, pairs)
        except InputError as error:
            raise InputError(f"Shot {number}: {error}") from None
        low, high = campaign.drive(node)
        for _, level in pairs:
            if level and not low - 1e-9 * abs(low) <= level <= high + 1e-9 * abs(high):
                raise InputError(
                    f'Shot {number} holds {level:g} at node "{node}", outside {low:g} to '
                    f"{high:g}. Keep to experiment.drive, or widen it.",
                    key="experiment.drive",
                )


def require_within_limits(
    plans: Sequence[ShotPlan], first: int, campaign: Campaign, estimate: Result, width: float
) -> None:
    """Refuse a shot that, by what is known so far, surely takes a node past its limit."""
    network = campaign.model
    sampling = campaign.require_experiment()
    known = np.isfinite(np.diag(estimate.covariance))
    covariance = estimate.covariance[np.ix_(known, known)]
    for number, plan in enumerate(plans, first + 1):
        times = np.linspace(0, (plan.interval or sampling.interval) * (sampling.samples - 1), 33)
        schedule = Schedule.of([planned_shot(plan, width)], network.nodes)
        [states], [moves] = expect(Dynamics.of(network), estimate.values, schedule, times)
        for node, x, slopes in zip(network.nodes, states, moves, strict=True):
            if (limit := campaign.limits.get(node)) is None:
                continue
            with np.errstate(all="ignore"):
                variance = ((slopes[:, known] @ covariance) * slopes[:, known]).sum(axis=1)
                past = limit.passed_by(x, _SURE * np.sqrt(np.maximum(variance, 0)))
            past &= ~slopes[:, ~known].any(axis=1)
            if past.any():
                raise InputError(
                    f'Shot {number} would take node "{node}" to about '
                    f"{max(x[past], key=abs):.3g}, past its limit of {limit.low:g} to "
                    f"{limit.high:g}, so it was not fired. Make it smaller, and continue with "
                    "labnet.add_shots.",
                    key="experiment.limit",
                )
