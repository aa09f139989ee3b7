"""The core's messages name commands and a file's keys, where the window has buttons and fields."""

import re
from collections.abc import Iterable

RESUME, CALIBRATE, IDENTIFY = "Resume", "Calibrate", "Identify again"

# Each command, what stands for it in a sentence, and the button that does its work.
_COMMANDS = (
    (r": labnet resume .*$", f" {RESUME}.", RESUME),
    (r"`?labnet resume(?: \S.*?\.labnet)?`?", RESUME, RESUME),
    (r"(?<=[.:,] )Run `?labnet calibrate`?", f"Use {CALIBRATE}", CALIBRATE),
    (r"run `?labnet calibrate`?", f"use {CALIBRATE}", CALIBRATE),
    (r"`?labnet calibrate(?: CAMPAIGN --out FILE)?`?", CALIBRATE, CALIBRATE),
    (r"(?:the file|this one) with labnet identify --calibration", f"it with {IDENTIFY}", IDENTIFY),
    (r"`?labnet identify(?: --[\w-]+)*`?", IDENTIFY, IDENTIFY),
    (r"--method trajectory", f"the trajectory method, under {IDENTIFY}", IDENTIFY),
    (r"`?--select`?", "term selection", IDENTIFY),
    (r"`?labnet devices`?", "the Address cell", ""),
    (r"`?labnet mark(?: \S.*?\.labnet| RUN)?(?: --[\w-]+(?: [\d,]*\d)?)*`?", "the Shots tab", ""),
    (r"--warmup", "a warm-up", ""),
)
_FIELDS = {
    "experiment.amplitude": "Amplitude",
    "experiment.limit": "Limit",
    "experiment.pulse": "Pulse width",
    "experiment.interval": "Interval",
    "experiment.samples": "Samples",
    "experiment.shots": "Shots per stage",
    "experiment.target": "Target error",
    "experiment.max_time": "Time limit",
    "network.dictionary": "Dictionary",
    "simulation.edges:": "True function:",
    "network.measured": "Measured",
    "reset.method": "the reset's Method",
    "reset.tolerance": "the reset's Tolerance",
    "reset.timeout": "the reset's Timeout",
    "[reset] method": "reset method",
    "[reset]": "the Reset tab",
    "[simulation.edges]": "the true functions",
    "[simulation.nodes]": "Imperfect nodes",
    "`actuates`": "Actuator",
    "`measures`": "Sensor",
    "`scale`": "Scale",
    "`rails`": "Rails",
    "`probe = CHANNEL` to a sensor's table": "a Probe channel to a device",
    ", as { NODE = CHANNEL }": ", under Wiring",
}
_FIELD = re.compile("|".join(map(re.escape, _FIELDS)))


def in_window_words(text: str) -> str:
    for pattern, words, _ in _COMMANDS:
        text = re.sub(pattern, words, text)
    text = re.sub(r'\[devices\.("?)([^]]*)\1\]', r'"\2"', text)
    text = re.sub(r'^devices\.("?)(.+?)\1\.(\w+)\S*: ', r'Device "\2", \3: ', text)
    text = re.sub(r"^devices: ", "Devices: ", text)
    return _FIELD.sub(lambda found: _FIELDS[found[0]], text)


def remedies(texts: Iterable[str]) -> set[str]:
    """The buttons that these messages, as the core wrote them, call for."""
    return {
        button
        for text in texts
        for pattern, _, button in _COMMANDS
        if button and re.search(pattern, text)
    }
