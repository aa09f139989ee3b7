"""A rig with every kind of noise, and the generalised least-squares bound on it.

It shares no arithmetic with the fit: it steps by Runge-Kutta in NumPy, takes its derivatives by
central differences, and inverts each shot's whole covariance.
"""

import numpy as np

from benchmarks.reference import anywhere, leaking_chain, true_values
from labnet.campaign import Campaign
from labnet.model.shot import Pulse, Shot, Trace

INTERVAL, SAMPLES, WHITE = 0.02, 50, 1e-3
HUM_FREQUENCY, MEMORY = 60.0, 0.2
SIZES = {
    "white": WHITE,
    "offset": 0.01,
    "dose": 0.01,
    "reset": 0.005,
    "hum": 0.01,
    "correlated": 0.003,
    "proportional": 0.02,
    "timing": 0.003,
    "process": 0.01,
    "rounding": 0.002,  # the step
}
TIMES = INTERVAL * np.arange(1, SAMPLES + 1)
PIECES = 2 * SAMPLES  # of the process noise, which holds still through each


def networks():
    cubic = {"1 -> 2": "-2*x + 1.25*x^2", "2 -> 3": "-x + 0.7*x^2 - 0.6*x^3"}
    diamond = {
        "2 -> 4": "x - 1.25*x^2",
        "3 -> 4": "1.3*x^2 - 0.6*x^3",
        "1 -> 2": "-1.25*x - 0.6*x^3 + 0.2*x^4 + sin(10*x)",
        "1 -> 3": "1.3*x^2 - 0.6*x^3 + sin(5*x)",
    }
    quartic = ["x", "x^2", "x^3", "x^4"]
    waves = {edge: [*quartic, "sin(5*x)", "sin(10*x)"] for edge in ("1 -> 2", "1 -> 3")}

    def campaign(truth, **network):
        network |= {"edges": list(truth), "dictionary": quartic}
        return Campaign(network=network, simulation={"edges": truth})

    return {
        "path": campaign(cubic),
        "diamond": campaign(diamond, dictionaries=waves),
        "leaking": leaking_chain(0, 3),
    }


class NoisyRig:
    """Shots that excite every node, of a campaign whose terms can give its true edges."""

    def __init__(self, campaign, kinds, count=100, seed=0, sizes=SIZES):
        self.network, self.truth = campaign.model, true_values(campaign)
        self.sizes = {kind: size * (kind in (*kinds, "white")) for kind, size in sizes.items()}
        plans = anywhere(campaign, count, seed=seed)
        self.areas = np.array([[plan.impulses[n] for plan in plans] for n in self.network.nodes])

    def shots(self, seed):
        random, sizes, nodes = np.random.default_rng([seed, 14]), self.sizes, self.network.nodes
        scatter = {
            k: sizes[k] * random.normal(size=self.areas.shape) for k in ("dose", "reset", "timing")
        }
        inputs = random.normal(size=(PIECES, *self.areas.shape)) * sizes["process"]
        clean = self._readings(inputs=inputs, **scatter)
        each, once = clean.shape, (*clean.shape[:2], 1)
        slow = random.normal(size=each) @ np.linalg.cholesky(_correlation()).T
        phases = random.uniform(0, 2 * np.pi, once)
        read = clean * (1 + sizes["proportional"] * random.normal(size=each))
        read += sizes["white"] * random.normal(size=each) + sizes["correlated"] * slow
        read += sizes["offset"] * random.normal(size=once)
        read += sizes["hum"] * np.sin(2 * np.pi * HUM_FREQUENCY * TIMES + phases)
        if step := sizes["rounding"]:
            read = step * np.round(read / step)
        return [
            Shot(
                row,
                {
                    node: Pulse(float(area))
                    for node, area in zip(nodes, self.areas[:, row], strict=True)
                },
                {
                    node: Trace(TIMES, read[at, row])
                    for at, node in enumerate(self.network.measured)
                },
            )
            for row in range(self.areas.shape[1])
        ]

    def bound(self):
        """The covariance of the best linear unbiased estimate, were the noise known."""
        sizes, step, sensors = self.sizes, 1e-5, len(self.network.measured)

        def slopes(name, shape):
            """As (shots, samples, the elements of that argument)."""
            shifts = step * np.eye(np.prod(shape)).reshape(-1, *shape)
            if name == "error":
                trials = np.stack([self._readings(by) for by in (*shifts, *-shifts)], axis=1)
            else:  # all at once, as copies of the shots
                wide = np.moveaxis(np.concatenate([shifts, -shifts]), 0, -1)
                wide = wide.repeat(self.areas.shape[1], axis=-1)
                trials = self._readings(copies=2 * len(shifts), **{name: wide})
                trials = trials.reshape(sensors, 2 * len(shifts), -1, SAMPLES)
            above, below = np.split(np.concatenate(trials, axis=-1), 2)
            return np.moveaxis(above - below, 0, -1) / (2 * step)

        lags = TIMES - TIMES[:, None]
        trace = sizes["offset"] ** 2 + sizes["correlated"] ** 2 * _correlation()
        trace += sizes["hum"] ** 2 / 2 * np.cos(2 * np.pi * HUM_FREQUENCY * lags)
        trace += (sizes["white"] ** 2 + sizes["rounding"] ** 2 / 12) * np.eye(SAMPLES)
        clean = np.hstack(self._readings())
        noise = np.kron(np.eye(sensors), trace) + (
            sizes["proportional"] * clean[..., None]
        ) ** 2 * np.eye(clean.shape[1])
        count = len(self.network.nodes)
        for kind in ("dose", "reset", "timing", "process"):
            if sizes[kind]:
                by = (
                    slopes("inputs", (PIECES, count))
                    if kind == "process"
                    else slopes(kind, (count,))
                )
                noise = noise + sizes[kind] ** 2 * by @ by.swapaxes(1, 2)
        jacobian = slopes("error", self.truth.shape)
        return np.linalg.inv(
            np.sum(jacobian.swapaxes(1, 2) @ np.linalg.solve(noise, jacobian), axis=0)
        )

    def _readings(self, error=0.0, dose=0.0, reset=0.0, timing=0.0, inputs=None, copies=1):
        """As (sensors, shots, times). `error` is added to the true values."""
        values, areas = self.truth + error, np.tile(self.areas, copies)
        network, index, piece = self.network, self.network.nodes.index, INTERVAL / 2
        inputs = np.zeros((PIECES, 1, 1)) if inputs is None else inputs / piece**0.5

        def rate(states, held):
            rates = np.zeros(states.shape) + held
            for edge in network.edges:
                rates[index(edge.head)] += network.flow(
                    edge, values, {edge.tail: states[index(edge.tail)]}
                )
            return rates

        def advance(states, step, held):
            a = rate(states, held)
            b = rate(states + step / 2 * a, held)
            c = rate(states + step / 2 * b, held)
            return states + step / 6 * (a + 2 * b + 2 * c + rate(states + step * c, held))

        # Each node's impulse comes at its own time, and the first sample comes after them all.
        delays = np.clip(timing + 0 * areas, -INTERVAL, INTERVAL)
        jumps = areas * (1 + dose)
        states, now, rows = reset + 0 * areas, None, np.arange(areas.shape[1])
        for nodes in np.argsort(delays, axis=0):
            if now is not None:
                states = advance(states, delays[nodes, rows] - now, 0.0)
            now = delays[nodes, rows]
            states[nodes, rows] += jumps[nodes, rows]
        states, found = advance(states, -now, 0.0), []
        for held in inputs:
            found.append(states := advance(states, piece, held))
        return np.stack(found[1::2], axis=-1)[list(map(index, network.measured))]


def _correlation():
    return np.exp(-np.abs(TIMES - TIMES[:, None]) / MEMORY)
