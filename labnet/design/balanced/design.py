"""Choosing balanced shots: draw many, keep the safe ones, breed from the best, and pick."""

from collections.abc import Sequence

import numpy as np

from labnet.campaign import Campaign
from labnet.design.adaptive import FURTHEST, clipping_level
from labnet.design.balanced.candidates import Candidates, Room
from labnet.design.balanced.knowledge import Knowledge, know, thinned
from labnet.design.belief import overshoot
from labnet.design.noise import Moves
from labnet.design.paper import SMALL_BATCH, PaperDesign, generator, has_goal
from labnet.design.picking import main_effects, pick
from labnet.design.protocol import Progress
from labnet.errors import InputError
from labnet.model.limit import Limit
from labnet.model.reported import error_weights
from labnet.model.shot import Floats, Indices, Mask, ShotPlan
from labnet.model.waveform import Schedule

_SIGMAS = 3.5
_SAFE = 0.85  # of the limit; the rig ends a shot at 0.95
# Of its amplitude: the most that a node's state may be in doubt. Beyond that a prediction made of
# slopes fails, and so would the next fit's first step.
_DOUBT = 0.2
_BAND_SIGMAS, _BAND_SLACK = 5.0, 0.03  # the second is a share of the sensor's limit
_ADDED = ("offset", "hum", "correlated")  # to a reading, whatever its size
_SPREAD = 10  # one shot in so many is drawn at random, to expose a wrong dictionary
_LATE = 0.6  # of the shots
_POOL = 70
_MUTATIONS = (0.3, 0.15, 0.08)
_RANK = 6
_LARGEST_BATCH = 100
_PART = 1 << 22  # slopes that are held at once


class BalancedDesign:
    """As many shots as the paper's design, each as long as is safe and useful."""

    def total(self, campaign: Campaign) -> int:
        return PaperDesign().total(campaign)

    def next_batch(self, progress: Progress) -> Sequence[ShotPlan]:
        campaign, fired = progress.campaign, progress.fired
        if fired >= (total := self.total(campaign)):
            return []
        with np.errstate(all="ignore"):  # candidates blow up, and are dropped for it
            knowledge = know(progress)
            count = min(_batch_size(progress, knowledge), total - fired)
            return choose(progress, knowledge, count, total)


def _batch_size(progress: Progress, knowledge: Knowledge) -> int:
    """A batch can go only a little beyond the last, so depth is won by their number."""
    campaign = progress.campaign
    least = int(np.clip(campaign.require_experiment().shots // 5, 3, SMALL_BATCH))
    parts = 20 if not knowledge.is_settled else 10 if has_goal(campaign) else 5
    return max(least, min(progress.fired // parts, _LARGEST_BATCH))


def choose(progress: Progress, knowledge: Knowledge, count: int, total: int) -> list[ShotPlan]:
    random, least = generator(progress, 0), _least_horizon(progress)
    longest = max(knowledge.longest, least)
    # Late in a run an edge that is still unknown may be too weak to know, and bars no others.
    is_late = progress.fired > _LATE * total
    nodes = progress.ranges if is_late else knowledge.frontier(progress.ranges)
    room = Room(progress, nodes)
    pool, size = _Pool(progress, knowledge, room, total), _POOL + count
    for attempt in range(5):
        # Where the sensors can go no faster, shots are made fainter in place of shorter.
        shots = room.draw(random, 2 * size, horizon := longest / 8**attempt)
        pool.add(
            shots if horizon >= least else room.scaled(shots, np.full(2 * size, horizon / least))
        )
        if len(pool) >= count:
            break
    if not len(pool):
        raise InputError(
            "No balanced shot is safe, however short the sensors let it be. Let "
            "experiment.amplitude reach down to 0, widen experiment.limit, or take fewer samples. "
            "If the longest shot is no longer than a pulse, lengthen experiment.interval.",
            key="experiment.limit",
        )
    drawn = len(pool)
    # Few random draws are both safe and telling deep in a network, where the last shots were.
    if len((recent := room.like(progress.shots()[-size:])).horizons):
        parents = recent.rows(random.integers(len(recent.horizons), size=size))
        pool.add(room.bolder(random, parents, longest))
    for step in _MUTATIONS:
        best = pool.pick(max(count, SMALL_BATCH))
        parents = pool.shots.rows(best[random.integers(len(best), size=size)])
        pool.add(room.vary(random, parents, step, longest))
    spread = (progress.fired + count) // _SPREAD - progress.fired // _SPREAD
    rows = list(pool.pick(count - spread))
    if progress.campaign.model.splines:
        bred = len(pool)
        pool.add(room.dither(random, pool.shots.rows(np.array(rows, dtype=np.intp))))
        rows = [*range(bred, len(pool)), *rows][: len(rows)]
    rows += list(random.integers(drawn, size=spread))
    return [pool.plan(row) for row in rows]


def _least_horizon(progress: Progress) -> float:
    return progress.shortest_interval * (progress.campaign.require_experiment().samples - 1)


def _bounds(progress: Progress) -> list[Limit]:
    """Each node's limit, or else how far the design takes it of its own accord."""
    campaign = progress.campaign

    def furthest(node: str) -> Limit:
        most = FURTHEST * float(np.abs(campaign.span(node)).max())
        most = min(most, clipping_level(progress.shots(), node))
        # What flows is matter: where it is only ever added, there cannot be less than none.
        is_amount = any(edge.is_flow for _, edge in campaign.model.edges_at[node])
        return Limit(0.0 if is_amount and campaign.span(node)[0] >= 0 else -most, most)

    return [campaign.limits.get(node) or furthest(node) for node in campaign.model.nodes]


class _Pool:
    """Shots that may be fired, each with what it would tell."""

    def __init__(self, progress: Progress, knowledge: Knowledge, room: Room, total: int) -> None:
        self._progress, self._knowledge, self._room = progress, knowledge, room
        campaign, network = progress.campaign, progress.campaign.model
        self._sampling = sampling = campaign.require_experiment()
        self._sensors = np.array([network.position[node] for node in network.measured])
        self._white = np.array([knowledge.white[node] for node in network.measured])
        self._latencies = np.broadcast_to(knowledge.latencies, self._white.shape)
        self._limits = _bounds(progress)
        spans = {node: campaign.span(node) for node in network.nodes}
        inputs = {node for edge in network.edges for node in edge.inputs}
        self._doubts = np.array(
            [_DOUBT * np.abs(spans[n]).max() if n in inputs else np.inf for n in network.nodes]
        )
        values = knowledge.outlook.values[: network.size]
        self._errors = error_weights(network, values, spans) @ knowledge.root[: network.size]
        shares, counts = thinned(sampling.samples)
        # The inputs are held for half an interval after the last sample.
        self._shares = np.concatenate([[0.0], shares, [1 + 0.5 / (sampling.samples - 1)]])
        self._counts = counts
        self._overhead, self._allowance = bench_time(progress, total)
        self._parts: list[tuple[Candidates, Floats, Floats, Floats]] = []

    def __len__(self) -> int:
        return sum(len(part[1]) for part in self._parts)

    @property
    def shots(self) -> Candidates:
        return Candidates.joined([part[0] for part in self._parts])

    def add(self, shots: Candidates) -> None:
        """Those that are safe, if need be once they are made shorter."""
        network, outlook = self._progress.campaign.model, self._knowledge.outlook
        shots = shots._replace(horizons=np.maximum(shots.horizons, _least_horizon(self._progress)))
        each = len(network.nodes) * len(self._shares) * outlook.width
        for rows in np.array_split(
            np.arange(len(shots.horizons)), 1 + len(shots[0]) * each // _PART
        ):
            some = self._within_limits(shots.rows(rows))
            self._judge(self._judge(some))

    def pick(self, count: int) -> Indices:
        costs = np.maximum(self.shots.horizons + self._overhead, self._allowance)
        effects = np.concatenate([part[3] for part in self._parts])
        is_timed = self._progress.campaign.experiment.max_time
        return pick(effects, self._errors, count, costs=costs if is_timed else None, widely=True)

    def plan(self, row: int) -> ShotPlan:
        network = self._progress.campaign.model
        shots = self.shots
        levels, bands = (np.concatenate(part) for part in list(zip(*self._parts, strict=True))[1:3])
        impulses, steps = (
            {node: x for node, x in zip(network.nodes, part[row].tolist(), strict=True) if x}
            for part in (shots.impulses, levels)
        )
        interval = min(shots.horizons[row] / (self._sampling.samples - 1), self._sampling.interval)
        ranges = [[(low, high) for low, high in band] for band in bands[row].tolist()]
        return ShotPlan(
            impulses,
            steps,
            interval=float(interval),
            bands=dict(zip(network.measured, ranges, strict=True)),
        )

    def _within_limits(self, shots: Candidates) -> Candidates:
        """Cut to where the expected states alone stay inside, which needs no slopes."""
        schedule, times, _ = self._commands(shots)
        is_inside = (
            overshoot(self._limits, self._knowledge.outlook.states(schedule, times)) <= _SAFE
        )
        return self._shortened(shots, is_inside)

    def _judge(self, shots: Candidates) -> Candidates:
        """Keep the safe ones, and return the others, made fainter or cut to where they are safe."""
        shots = shots.rows(np.flatnonzero(shots.impulses.any(axis=1)))
        if not len(shots.horizons):
            return shots
        knowledge, network = self._knowledge, self._progress.campaign.model
        schedule, times, levels = self._commands(shots)
        states, slopes, scatter = knowledge.outlook.response(schedule, times)
        moves = (slopes.reshape(-1, len(knowledge.root)) @ knowledge.root).reshape(
            *states.shape, -1
        )
        doubt = np.sqrt(
            np.einsum("...i,...i", moves, moves) + np.einsum("...i,...i", scatter, scatter)
        )
        is_safe = overshoot(self._limits, states, _SIGMAS * doubt) <= _SAFE
        # No shot can be shortened out of the scatter that it starts with.
        excess = (doubt / (self._doubts[:, None] + 2 * doubt[..., :1])).max(axis=1)
        is_safe &= excess <= 1
        if (kept := np.asarray(is_safe.all(axis=1))).any():
            seen = np.ix_(np.flatnonzero(kept), self._sensors)
            response = Moves(*(part[seen][:, :, 1:-1] for part in (states, slopes, scatter)))
            # A sensor that lags never sees the end of a shot.
            lasts = shots.horizons[kept, None] + self._latencies
            counts = self._counts * (times[kept, None, 1:-1] <= lasts[..., None])
            effects = knowledge.outlook.whitened(
                network.measured, self._white, times[kept, 1:-1], counts, response
            )
            bands = self._bands(states[seen], doubt[seen], times[kept])
            main = main_effects(effects, knowledge.root, _RANK)
            self._parts.append((shots.rows(kept), levels[kept], bands, main))
        # A deep edge needs the time, so every other one is made fainter in place of shorter.
        faint = ~kept & (excess.max(axis=1) > 1) & (np.arange(len(kept)) % 2 == 0)
        fainter = self._room.scaled(shots.rows(faint), 0.8 / excess[faint].max(axis=1))
        shorter = self._shortened(shots.rows(~kept & ~faint), is_safe[~kept & ~faint])
        return Candidates.joined([fainter, shorter])

    def _commands(self, shots: Candidates) -> tuple[Schedule, Floats, Floats]:
        levels = self._room.levels(self._knowledge.outlook, shots)
        schedule = Schedule.of_levels(shots.impulses, levels, self._progress.width)
        return schedule, np.outer(shots.horizons, self._shares), levels

    def _shortened(self, shots: Candidates, is_safe: Mask) -> Candidates:
        """Without those that are unsafe from the start."""
        first = is_safe.argmin(axis=1)
        shares = np.where(
            first > 1, self._shares[first - 1] / self._shares[-1], self._shares[1] / 2
        )
        shares = np.where(is_safe.all(axis=1), 1.0, np.maximum(shares, 1e-2))
        cut = shots._replace(
            horizons=shots.horizons * shares, drifts=shots.drifts * shares[:, None]
        )
        return cut.rows(is_safe[:, 0] & (cut.horizons >= _least_horizon(self._progress)))

    def _bands(self, states: Floats, doubt: Floats, times: Floats) -> Floats:
        """As (shots, sensors, times, 2), at evenly spaced times."""
        knowledge, knots = self._knowledge, np.linspace(0, 1, len(self._shares))
        sizes = np.array([np.abs(self._limits[at]).max() for at in self._sensors])
        own = [
            sum(s.size for s in knowledge.outlook.sources if s.node == node and s.kind in _ADDED)
            for node in self._progress.campaign.model.measured
        ]
        noise = (self._white + own)[:, None]
        half = _BAND_SIGMAS * (doubt + noise) + _BAND_SLACK * (sizes[:, None] + 3 * np.abs(states))
        rates = np.diff(states) / np.maximum(np.diff(times), 1e-300)[:, None]
        half += np.abs(np.pad(rates, ((0, 0), (0, 0), (1, 0)), "edge") * self._latencies[:, None])
        to_knots = np.array([np.interp(knots, self._shares, row) for row in np.eye(len(knots))])
        return np.stack([(states - half) @ to_knots, (states + half) @ to_knots], axis=-1)


def bench_time(progress: Progress, total: int) -> tuple[float, float]:
    """The seconds that a shot takes beside its horizon, and those that are left for each shot.

    A shot that is shorter than that gains nothing, as the shots will run out before the time.
    """
    campaign = progress.campaign
    overhead = progress.width + (campaign.reset.hold or 0.0)
    if not campaign.experiment.max_time:
        return overhead, 0.0
    ends = [
        trace.times[-1] for shot in progress.shots() for trace in list(shot.traces.values())[:1]
    ]
    left = campaign.experiment.max_time - sum(ends) - overhead * len(ends)
    return overhead, max(left, 0.0) / max(total - progress.fired, 1)
