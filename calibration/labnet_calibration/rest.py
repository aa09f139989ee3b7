"""Each sensor's noise and offset, from shots that drive nothing."""

import math
from collections.abc import Sequence

import numpy as np

from labnet.campaign.keys import dotted
from labnet.model.shot import Shot
from labnet_calibration.diagnosis import refuse_clipping
from labnet_calibration.findings import measurement
from labnet_calibration.steps import Chart, Report

REST_SHOTS = 8


def rest_report(shots: Sequence[Shot], sensors: Sequence[str], width: float) -> Report:
    """The offset is the reading as the reset lets go; after that, biases make the nodes drift."""
    report = Report()
    for sensor in sensors:
        traces = [shot.traces[sensor] for shot in shots]
        refuse_clipping(shots, sensor)
        times = np.concatenate([trace.times[trace.usable] for trace in traces])
        values = np.concatenate([trace.values[trace.usable] for trace in traces])
        design = np.vander((times + width) / (times.max() + width), 5, increasing=True)
        solver = np.linalg.pinv(design)
        drift = design @ (solver @ values)
        noise = float(np.std(values - drift, ddof=5))
        levels = np.unique(values)
        # With too little noise to dither a converter, averaging does not remove its rounding.
        rounding = np.diff(levels).min() / math.sqrt(12) if 1 < len(levels) < 4 else 0.0
        error = math.hypot(noise * np.linalg.norm(solver[0]), rounding)
        report.values[dotted("sensors", sensor, "offset")] = measurement(solver[0] @ values, error)
        report.values[dotted("sensors", sensor, "noise")] = measurement(
            max(noise, rounding), noise / math.sqrt(2 * len(values))
        )
        order = np.argsort(times)
        curve = times[order], drift[order]
        report.charts.append(
            Chart(f"Sensor {sensor}", "time (s)", "reading", (times, values), curve)
        )
    return report
