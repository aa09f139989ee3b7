"""Whether the sensors answer each actuator as the graph says that they should."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations
from typing import Literal, NamedTuple

import networkx as nx
import numpy as np

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.rig.monitor.proposal import Proposal, propose
from labnet.rig.monitor.session import Monitor
from labnet.rig.monitor.trials import Response, Trial, try_actuators

_CROSSTALK = 0.02  # of the test shot's size; a stray answer below it is no wiring fault
_LATER = 0.05  # of the horizon. One more integrator centres a ramp's energy 0.08 later

Outcome = Literal["agrees", "silent", "unexpected", "reversed"]


class Answer(NamedTuple):
    actuator: str
    sensor: str
    sign: int  # 1 with the drive, -1 against it, and 0 for no answer
    size: float
    has_path: bool
    expected_sign: int  # 0 if that depends on an edge that has no rough guess

    @property
    def outcome(self) -> Outcome:
        if self.has_path != bool(self.sign):
            return "silent" if self.has_path else "unexpected"
        return "reversed" if self.sign * self.expected_sign < 0 else "agrees"


@dataclass(frozen=True)
class WiringReport:
    answers: list[Answer]
    faults: list[str]  # each with its remedy
    notes: list[str]
    trials: list[Trial]
    proposal: Proposal | None  # None if nothing moved


def check_wiring(
    monitor: Monitor, on_trial: Callable[[str], None] = lambda actuator: None
) -> WiringReport:
    """Fire each actuator gently. `on_trial` is told of each before it is fired."""
    if not monitor.actuated:
        raise InputError("No node has an actuator, so there is nothing to fire.", key="devices")
    campaign, trials = monitor.campaign, try_actuators(monitor, on_trial)
    answers = [answer for trial in trials for answer in _answers(campaign, trial)]
    faults = [*_strays(answers), *_silences(answers), *_reversals(answers)]
    faults += _swaps(campaign, trials)
    notes = []
    if any(a.sign and a.has_path and not a.expected_sign for a in answers):
        notes.append(
            "Some signs were not judged, as they depend on edges that have no rough guess. "
            "Calibration measures the sign of every lead."
        )
    return WiringReport(answers, faults, notes, trials, propose(monitor, trials))


def _answers(campaign: Campaign, trial: Trial) -> Iterator[Answer]:
    expected = _onsets(campaign, trial)
    for sensor, response in trial.responses.items():
        sign = response.sign
        slight = _CROSSTALK * trial.share * max(map(abs, campaign.amplitude(sensor)))
        if sensor not in expected and response.peak < slight:
            sign = 0
        wanted = int(np.sign(np.nan_to_num(expected.get(sensor, 0.0) * trial.amount)))
        yield Answer(trial.actuator, sensor, sign, response.peak, sensor in expected, wanted)


def _onsets(campaign: Campaign, trial: Trial) -> dict[str, float]:
    """For each node that the drive reaches, a number with the sign of its first move, or NaN."""
    graph, guess = campaign.model.graph, campaign.guess()
    onsets = {trial.actuator: trial.amount}

    def push(tail: str, head: str) -> float:
        edge = guess.get(f"{tail} -> {head}")
        return np.nan if edge is None else float(edge(onsets[tail]))

    for before, layer in pairwise(nx.bfs_layers(graph, trial.actuator)):
        for head in layer:
            pushes = np.array([push(tail, head) for tail in before if graph.has_edge(tail, head)])
            # A rough guess cannot say which of two opposed paths wins.
            onsets[head] = pushes.sum() if (pushes > 0).all() or (pushes < 0).all() else np.nan
    return onsets


def _strays(answers: Sequence[Answer]) -> Iterator[str]:
    for answer in answers:
        if answer.outcome == "unexpected":
            yield (
                f'The sensor on "{answer.sensor}" answers the actuator of "{answer.actuator}", but '
                "the graph has no path between them. Look for crossed leads, or a missing edge."
            )


def _silences(answers: Sequence[Answer]) -> Iterator[str]:
    judged = [answer for answer in answers if answer.has_path]
    for leads, pairs in _explain(judged, "silent"):
        if leads:
            yield f"Nothing came through {leads}. Check the lead, its channel and its power."
        else:
            yield (
                f"No answer came {pairs}, though the graph has a path. An edge on it may be "
                "missing, or too weak to show in a gentle shot."
            )


def _reversals(answers: Sequence[Answer]) -> Iterator[str]:
    judged = [answer for answer in answers if answer.sign and answer.expected_sign]
    is_certain = any(a.outcome == "reversed" and a.actuator == a.sensor for a in judged)
    doubt = "" if is_certain else ", unless a rough guess has the wrong sign"
    for leads, pairs in _explain(judged, "reversed"):
        if leads:
            yield (
                f"The lead of {leads} is reversed{doubt}. Swap it, or calibrate, which measures "
                "the sign and corrects for it."
            )
        else:
            yield (
                f"The answer {pairs} has the opposite sign to the rough guess. Look for an "
                "inverted edge, or correct the guess."
            )


def _explain(judged: Sequence[Answer], outcome: Outcome) -> Iterator[tuple[str, str]]:
    """The fewest leads that account for this outcome, and then the pairs that none does."""
    leads: dict[str, set[Answer]] = {}
    for answer in judged:
        leads.setdefault(f'the actuator of "{answer.actuator}"', set()).add(answer)
        leads.setdefault(f'the sensor on "{answer.sensor}"', set()).add(answer)
    left = {answer for answer in judged if answer.outcome == outcome}
    suspects = {lead: through for lead, through in leads.items() if through <= left}
    while best := max((through & left for through in suspects.values()), key=len, default=None):
        yield " or ".join(lead for lead in suspects if suspects[lead] & left == best), ""
        left -= best
    if left:
        yield "", ", ".join(f'from "{a.actuator}" to "{a.sensor}"' for a in sorted(left))


def _swaps(campaign: Campaign, trials: Sequence[Trial]) -> Iterator[str]:
    """A signal that must pass through a node cannot arrive sooner than one that starts there."""
    graph = campaign.model.graph
    for near, far in permutations(trials, 2):
        sooner = {s for s, one in near.responses.items() if _is_later(one, far.responses[s])}
        if not sooner:
            continue
        bypassed = nx.descendants(nx.restricted_view(graph, [near.actuator], []), far.actuator)
        if behind := sooner & nx.descendants(graph, far.actuator) - bypassed:
            yield (
                f'The sensor on "{min(behind)}" answers "{far.actuator}" sooner than '
                f'"{near.actuator}", which lies between them. The two actuators may be swapped.'
            )


def _is_later(one: Response, other: Response) -> bool:
    """Whether its energy is centred clearly later, in shots of the same length."""
    horizon = one.times[-1]
    if not (one.sign and other.sign and np.isclose(horizon, other.times[-1], rtol=0.2)):
        return False
    first, second = (np.average(each.times, weights=each.values**2) for each in (one, other))
    return bool(first - second > _LATER * horizon)
