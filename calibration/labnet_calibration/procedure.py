"""The whole calibration: its steps in turn, and the record that they make."""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from os import PathLike
from typing import Any

from labnet.campaign import Calibration, Campaign
from labnet.campaign.calibration import wiring_of
from labnet.campaign.calibration_values import Measurement
from labnet.campaign.keys import assign, dotted, split_key
from labnet.errors import RigError
from labnet.model.imperfections import IDEAL
from labnet.model.shot import ShotPlan
from labnet.rig.rig import Rig, open_rig
from labnet_calibration.excitation import Exciter
from labnet_calibration.findings import node_report, sensor_report
from labnet_calibration.node_fit import NodeFit
from labnet_calibration.node_model import NodeModel
from labnet_calibration.output import check_target, save
from labnet_calibration.rest import REST_SHOTS, rest_report
from labnet_calibration.steps import (
    Progress,
    Report,
    SkipStep,
    Step,
    plan_steps,
    steps_to_measure,
    typed_values,
)
from labnet_calibration.visit import Visit, source_for


def calibrate(
    campaign: Campaign,
    path: str | PathLike[str] | None = None,
    *,
    emulate: bool = False,
    prompt: Callable[[str], None] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    on_problem: Callable[[Step, RigError], None] | None = None,
    cancel: threading.Event | None = None,
) -> Calibration:
    """Measure the campaign's rig, and save the result if a path is given.

    `prompt` asks the operator to move the probe, and returns when that is done. A wiring fault
    raises RigError, unless `on_problem` takes it: when that returns, the step is tried again.
    Either of the two may raise SkipStep. Setting `cancel` stops the work with Interrupted.
    """
    campaign.require_experiment()
    if path is not None:
        check_target(path)
    wanted = steps_to_measure(campaign)
    probing = any(step.kind != "rest" for step in wanted)
    with open_rig(campaign, emulate=emulate, prompt=prompt, cancel=cancel, probe=probing) as rig:
        procedure = _Procedure(campaign, rig, wanted, on_progress or (lambda progress: None))
        reports = {step: procedure.run(step, on_problem) for step in plan_steps(campaign)}
        if probing:
            procedure.return_probe()
        calibration = _record(campaign, rig, reports)
    if path is not None:
        save(calibration, path)
    return calibration


class _Procedure:
    def __init__(
        self, campaign: Campaign, rig: Rig, wanted: list[Step], tell: Callable[[Progress], None]
    ) -> None:
        self._campaign, self._rig, self._waiting, self._tell = campaign, rig, list(wanted), tell
        self._exciter = Exciter(campaign, rig, self._count_shot)
        self._fits: dict[str, NodeFit] = {}
        self._progress: Progress

    def run(self, step: Step, on_problem: Callable[[Step, RigError], None] | None) -> Report:
        self._progress, report = Progress(step), None
        try:
            while step in self._waiting and report is None:
                self._tell(self._progress)
                ceilings = dict(self._exciter.ceilings)
                try:
                    report = self._measure(step)
                except RigError as error:
                    self._exciter.ceilings = ceilings  # forget what the faulty wiring showed
                    self._fits.pop(step.node, None)
                    self._rig.make_safe()
                    if on_problem is None:
                        raise
                    on_problem(step, error)
        except SkipStep:
            pass
        self._waiting = [other for other in self._waiting if other != step]
        report = report or Report()
        self._tell(Progress(step, self._progress.shots, report))
        return report

    def return_probe(self) -> None:
        """A sensor that served as the probe must be back on its own node for the run."""
        if self._exciter.roaming and [*self._fits][-1:] != [self._exciter.roaming]:
            with suppress(SkipStep):
                self._rig.move_probe(self._exciter.roaming)

    def _count_shot(self) -> None:
        self._progress = Progress(self._progress.step, self._progress.shots + 1)
        self._tell(self._progress)

    def _measure(self, step: Step) -> Report:
        if step.kind == "rest":
            return self._measure_rest()
        network, node, exciter = self._campaign.model, step.node, self._exciter
        source = source_for(network, node, exciter.actuated)
        if source is None:
            reason = "no actuator can move it"
            return Report(notes=[f'The step "{step.name}" cannot drive node {node}: {reason}.'])
        if node not in self._fits:
            self._rig.move_probe(node)
            visit = Visit(self._campaign, exciter, node, source, self._fits)
            with_sensor = step.kind == "sensor" and node != exciter.roaming
            self._fits[node] = visit.measure(with_sensor=with_sensor)
        fit = self._fits[node]
        if step.kind == "sensor":
            report = sensor_report(fit, node)
            exciter.gains[node] = report.values[step.keys[0]].value
            return report
        report = node_report(fit, node, _loop_holds_leak(self._campaign, node))
        sources = (source_for(network, later.node, exciter.actuated) for later in self._waiting)
        exciter.survey(node, dict.fromkeys(filter(None, sources)))
        while exciter.blind:
            sensor, level = exciter.blind.popitem()
            report.alerts.append(
                f"The sensor on node {sensor} saturates at {level:.3g}, inside experiment.limit, "
                "and runs will lose the samples beyond. Widen its range, or lower the limit."
            )
        return report

    def _measure_rest(self) -> Report:
        sensors = self._campaign.model.measured
        shots = [self._exciter.shoot(ShotPlan()) for _ in range(REST_SHOTS)]
        report = rest_report(shots, sensors, 0.0 if self._exciter.stepped else self._rig.width)
        for sensor in sensors:
            self._exciter.offsets[sensor] = report.values[dotted("sensors", sensor, "offset")].value
        return report


def _loop_holds_leak(campaign: Campaign, node: str) -> bool:
    return NodeModel(campaign.model, node, node).loop_holds_leak


def _record(campaign: Campaign, rig: Rig, reports: Mapping[Step, Report]) -> Calibration:
    """Typed values stand in place of measured ones, and what is left is assumed ideal."""
    values: dict[str, Measurement] = {}
    for step in reports:
        for key in step.keys:
            quantity = split_key(key)[-1]
            in_loop = quantity == "leak" and _loop_holds_leak(campaign, step.node)
            if quantity in IDEAL and not in_loop:
                values[key] = Measurement(value=IDEAL[quantity], source="assumed")
    for report in reports.values():
        values |= report.values
    _refuse_reversed_probe(values)
    values |= typed_values(campaign)

    def joined(field: str) -> list[str]:
        return list(dict.fromkeys(x for report in reports.values() for x in getattr(report, field)))

    settings, warnings = campaign.calibration, joined("warnings")
    probed = any(report.values for step, report in reports.items() if step.kind != "rest")
    if probed and settings.accuracy is None and rig.kind == "real":
        warnings.append(
            "The probe's accuracy was not stated, so the error bars take it as exact. Set "
            "`accuracy` in the calibration file to its relative standard error, such as 0.001."
        )
    correlations = {
        pair: r for report in reports.values() for pair, r in report.correlations.items()
    }
    record: dict[str, Any] = {
        "date": datetime.now().astimezone().replace(microsecond=0),
        "valid_days": settings.valid_days,
        "accuracy": settings.accuracy or 0.0,
        "pulse": rig.width if campaign.experiment.excitation != "step" else None,
        "notes": joined("alerts") + joined("notes"),
        "warnings": warnings,
        "correlations": [
            {"between": pair, "value": value}
            for pair, value in correlations.items()
            if all(key in values and values[key].source == "measured" for key in pair)
        ],
        "devices": dict(rig.identities),
        "wiring": wiring_of(campaign),
        "nodes": {node: {} for node in campaign.model.nodes},
    }
    for key, known in values.items():
        assign(record, key, known.model_dump())
    return Calibration.model_validate(record)


def _refuse_reversed_probe(values: Mapping[str, Measurement]) -> None:
    """A mirrored probe would mirror every edge function, and no residual would show it."""
    gains = [
        known.value
        for key, known in values.items()
        if key.endswith(".gain") and known.source == "measured"
    ]
    if len(gains) > 1 and max(gains) < 0:
        raise RigError(
            "The probe has reversed polarity: every gain came out negative. Swap its leads, or "
            "give its channel scale = -1, and calibrate again. If the probe is right and all the "
            "others are reversed, give them scale = -1."
        )
