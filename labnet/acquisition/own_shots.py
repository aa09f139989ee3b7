"""Shots that a script chooses, and the checks that every plan passes before it is stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labnet.campaign import Campaign
from labnet.design import Progress
from labnet.errors import InputError, did_you_mean
from labnet.identification.result import Result
from labnet.model.shot import Range, ShotPlan
from labnet.simulate.forward import propagate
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
                'ShotPlan(impulses={"1": 0.5}).'
            ) from None
        stepped = campaign.experiment.excitation == "step"
        commands, others = (plan.steps, plan.impulses) if stepped else (plan.impulses, plan.steps)
        if others:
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


def require_within_limits(
    plans: Sequence[ShotPlan], first: int, campaign: Campaign, estimate: Result, width: float
) -> None:
    """Refuse a shot that, by what is known so far, surely takes a node past its limit."""
    network = campaign.model
    times = np.linspace(0, campaign.require_experiment().horizon, 33)
    known = np.isfinite(np.diag(estimate.covariance))
    covariance = estimate.covariance[np.ix_(known, known)]
    for number, plan in enumerate(plans, first + 1):
        impulses, steps = (
            np.array([[commands.get(node, 0.0) for node in network.nodes]])
            for commands in (plan.impulses, plan.steps)
        )
        response = propagate(
            network,
            estimate.values,
            times,
            impulses=impulses,
            steps=steps,
            width=width,
            sensitivities=True,
        )
        assert response.sensitivities is not None
        for node, x, slopes in zip(
            network.nodes, response.states[0], response.sensitivities[0], strict=True
        ):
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
