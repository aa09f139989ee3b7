"""From a node's fit to the values, remarks and charts of its steps."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from labnet.campaign.calibration_values import Measurement
from labnet.campaign.keys import dotted
from labnet.errors import RigError
from labnet.model.shot import Floats
from labnet.rig.rig import PROBE
from labnet_calibration.diagnosis import LEAST_GAIN, channel_name, flat_top
from labnet_calibration.node_fit import NOTABLE, NodeFit
from labnet_calibration.node_model import Name
from labnet_calibration.recording import Readings
from labnet_calibration.steps import Chart, Report

_UNUSABLE = 0.05  # a nonlinearity that is taken for saturation


def measurement(value: float, stderr: float) -> Measurement:
    """Without the digits that are far below the error."""
    digits = 2 - math.floor(math.log10(stderr)) if stderr > 0 else 12
    return Measurement(value=round(value, digits) + 0.0, stderr=round(stderr, digits))


def sensor_report(fit: NodeFit, node: str) -> Report:
    channel = node if node in fit.readings else PROBE
    report = _report(fit, ("sensors", node), channel, ("sensor gain", "offset", "latency"))
    if channel == PROBE:
        report.values[dotted("sensors", node, "gain")] = Measurement(value=1.0)
        report.notes.append(f"Sensor {node} was the probe, so its gain is 1 within its accuracy.")
    if (channel, "latency") not in fit.belief.names:
        report.notes.append(f"Sensor {node}'s latency needs a ramp, which its node cannot give.")
    readings, noise = fit.readings[channel], fit.noise(channel)
    error = noise / math.sqrt(2 * len(readings.values))
    report.values[dotted("sensors", node, "noise")] = measurement(noise, error)
    gain, offset = (report.values[dotted("sensors", node, q)].value for q in ("gain", "offset"))
    _remark_on_gain(report, f"The sensor on node {node}", gain)
    if fit.misfit(channel) > 2 * fit.misfit(PROBE):  # else it is the node's, and said there
        _remark_on_misfit(report, fit, channel, node)
    states = (readings.values - fit.residuals[channel] - offset) / gain
    ends = np.array([states.min(), states.max()])
    x_label = "the node, by the probe"
    report.charts = [
        Chart(
            "Sensor against probe",
            x_label,
            "reading",
            (states, readings.values),
            (ends, gain * ends + offset),
        ),
        Chart(
            "Sensor's error",
            x_label,
            "reading − node",
            (states, readings.values - states),
            (ends, (gain - 1) * ends + offset),
        ),
    ]
    return report


def node_report(fit: NodeFit, node: str, loop_holds_leak: bool) -> Report:
    report = _report(fit, ("nodes", node), node, ("gain", "leak", "bias"))
    readings, source = fit.readings[PROBE], fit.recording.source
    fitted = readings.values - fit.residuals[PROBE]
    points = readings.times, readings.values
    title = "Response" if source == node else f"Response to node {source}"
    report.charts = [Chart(title, "time (s)", "probe's reading", points, _lines(readings, fitted))]
    if loop_holds_leak:
        report.notes.append(f"Node {node}'s leak is part of its self-loop, which a run identifies.")
    elif (node, "leak") not in fit.belief.names:
        report.notes.append(
            f"One probe cannot tell node {node}'s leak from its edges, so it is taken as 0. For a "
            f'run to fit it, add {dotted("nodes", node, "leak")} = "?" under [calibration].'
        )
    if source == node:
        _remark_on_gain(report, f"The actuator of node {node}", fit.belief[node, "gain"][0])
        _add_linearity(report, fit, node)
    else:
        report.notes.append(f"Node {node} has no actuator, and was driven through node {source}.")
    _remark_on_misfit(report, fit, PROBE, node)
    return report


def _correlations(fit: NodeFit) -> dict[tuple[str, str], float]:
    """Those between the values of one visit, and with the parent that drove it."""
    keys = {name: key for name in fit.belief.names if (key := _key(name))}
    found = {
        (keys[first], keys[second]): round(fit.belief.correlation(first, second), 3)
        for first, second in itertools.combinations(sorted(keys), 2)
    }
    return {pair: value for pair, value in found.items() if abs(value) >= 0.1}


def _key(name: Name) -> str | None:
    owner, quantity = name
    if quantity in ("gain", "leak", "bias"):
        return dotted("nodes", owner, quantity)
    if quantity in ("sensor gain", "offset", "latency") and owner != PROBE:
        return dotted("sensors", owner, quantity.removeprefix("sensor "))
    return None


def _report(fit: NodeFit, table: tuple[str, str], owner: str, wanted: Iterable[str]) -> Report:
    values = {
        dotted(*table, quantity.removeprefix("sensor ")): measurement(*fit.belief[owner, quantity])
        for quantity in wanted
        if (owner, quantity) in fit.belief.names
    }
    return Report(values, _correlations(fit))


def _remark_on_gain(report: Report, subject: str, gain: float) -> None:
    if abs(gain) < LEAST_GAIN:
        raise RigError(f"{subject} is dead: its gain is {gain:.2g}. Check its cable and scale.")
    if gain < 0:
        report.alerts.append(
            f"{subject} has reversed polarity: its gain is {gain:.4g}. The calibration corrects "
            "for it. If you swap the leads instead, calibrate again."
        )
    if not 0.67 < abs(gain) < 1.5:
        report.alerts.append(
            f"{subject} has a gain of {gain:.4g}, far from 1. The calibration corrects for it, but "
            "check its scale and load, and the probe's."
        )


def _add_linearity(report: Report, fit: NodeFit, node: str) -> None:
    """See whether what each shot delivered, beyond gain times command, bends with the command."""
    from scipy.special import fdtrc

    recording, readings, effects = fit.recording, fit.readings[PROBE], fit.gain_effects[PROBE]
    weights = np.bincount(readings.shot, effects**2, len(recording.area))
    pulls = np.bincount(readings.shot, effects * fit.residuals[PROBE], len(recording.area))
    used = (recording.held == recording.held[0]) & (weights > 0)
    area = recording.area[used]
    commands = area / (recording.width[used] if recording.held[0] else 1.0)
    key, (gain, stderr) = dotted("nodes", node, "gain"), fit.belief[node, "gain"]
    relative = area / np.abs(area).max()
    excess = pulls[used] / weights[used] * relative / gain  # as a share of the largest command
    line, cubic = (np.polynomial.Polynomial.fit(relative, excess, degree) for degree in (1, 3))
    bend, freedom = cubic(relative) - line(relative), len(area) - 4
    variance = max(np.sum((excess - cubic(relative)) ** 2) / freedom, 1e-14)
    size = float(np.abs(bend).max())
    report.values[dotted("nodes", node, "nonlinearity")] = measurement(
        size, math.sqrt(12 * variance / len(area))
    )
    order = np.argsort(commands)
    report.charts.append(
        Chart(
            "Linearity",
            "commanded",
            "departure (% of largest)",
            (commands, 100 * excess),
            (commands[order], 100 * cubic(relative[order])),
        )
    )
    if size > _UNUSABLE and size**2 > variance:
        raise _saturation(node, readings, f"departs from proportion by {size:.0%}")
    if fdtrc(2, freedom, np.sum(bend**2) / 2 / variance) < 1e-3:
        spread = gain * np.std(bend) / np.sqrt(np.mean(relative**2))
        report.values[key] = measurement(gain, math.hypot(stderr, spread))
        if size > NOTABLE:
            report.warnings.append(
                f"The actuator of node {node} is nonlinear by {size:.2%} of its largest command. "
                "The fit cannot correct that, and the gain's error was widened. A lower "
                "experiment.amplitude may help."
            )


def _remark_on_misfit(report: Report, fit: NodeFit, channel: str, node: str) -> None:
    readings, share = fit.readings[channel], fit.misfit(channel)
    if share > 5 * NOTABLE and flat_top(readings) is not None:
        raise _saturation(node, readings, "stops short")
    if share > NOTABLE:
        report.warnings.append(
            f"{channel_name(channel)} departs from the model of node {node} by {share:.1%} of the "
            "signal, and the errors were widened. Check that the reset is complete, and "
            "that the dictionaries can describe the edges into that node."
        )


def _saturation(node: str, readings: Readings, symptom: str) -> RigError:
    return RigError(
        f"Node {node} is saturated, or its actuator or the probe is: the response {symptom}, and "
        f"reaches {np.abs(readings.values).max():.3g} at most. Lower experiment.amplitude."
    )


def _lines(readings: Readings, values: Floats) -> tuple[Floats, Floats]:
    breaks = np.flatnonzero(np.diff(readings.shot)) + 1
    return np.insert(readings.times, breaks, np.nan), np.insert(values, breaks, np.nan)
