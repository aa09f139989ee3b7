"""Editing the experiment, and the simulated plant."""

from dataclasses import replace

from PySide6.QtWidgets import QWidget

from labnet_gui.editor import topology
from labnet_gui.editor.binding import RANGE, Binding, bind, fixed, switch
from labnet_gui.editor.draft import Draft
from labnet_gui.editor.fields import Table, form
from labnet_gui.parts.widgets import Label, column


def experiment_tab(draft: Draft) -> QWidget:
    def setting(name: str, hint: str = "", *choices: str) -> Binding:
        return bind(
            draft, ("experiment", name), hint=hint, choices=(lambda: choices) if choices else None
        )

    def bound(name: str, hint: str) -> Binding:
        key = ("experiment", name)
        plain = bind(draft, key, RANGE, hint)
        return replace(plain, read=lambda: "by node" if draft.table(key) else plain.read())

    def derivative(name: str) -> Binding:
        return bind(draft, ("derivatives", name), hint="automatic")

    design = setting("design", "automatic", "", "paper", "adaptive")
    excitation = setting("excitation", "impulse", "impulse", "step", "balanced")
    fields = form(
        draft,
        "Shots",
        (
            "Design",
            design,
            "paper: random by stage, the default if it applies. adaptive: cuts errors most.",
        ),
        (
            "Shots per stage",
            setting("shots"),
            "The adaptive design spends the same total as it likes.",
        ),
        (
            "Target error",
            setting("target", "none"),
            "Stop once every standard error is this small.",
        ),
        ("Time limit (s)", setting("max_time", "none"), "Stop after this much time on the bench."),
        ("Seed", bind(draft, ("seed",), hint="0"), "The same seed gives the same shots."),
        "Excitation",
        (
            "Kind",
            excitation,
            "impulse: set states. step: hold an input. balanced: both, to see deep.",
        ),
        (
            "Amplitude",
            bound("amplitude", "1.0"),
            'Write 2 for ±2, or "0 to 2". By node on the Network tab.',
        ),
        (
            "Limit",
            bound("limit", "none"),
            "The range that no node may leave, written the same way.",
        ),
        ("Drive", bound("drive", "any"), "The range of a balanced shot's held inputs, per second."),
        ("Pulse width (s)", setting("pulse", "shortest"), "How long an impulse lasts."),
        "Sampling",
        (
            "Interval (s)",
            setting("interval"),
            "Between samples, from the end of the pulse. Balanced shots may use less.",
        ),
        ("Samples", setting("samples"), "In each shot, from each sensor."),
        (
            "Reference every",
            setting("reference_every", "automatic"),
            "Shots between checks for drift; 0 for never.",
        ),
        "Derivative method",
        ("Window", derivative("window"), "Samples in the Savitzky-Golay filter."),
        ("Degree", derivative("degree"), "Of the filter's polynomial."),
        roomy=True,
    )
    fields.setVerticalSpacing(5)
    tab = QWidget()
    tab.setLayout(column(fields, None, margin=10))
    return tab


def simulation_tab(draft: Draft) -> QWidget:
    def imperfections(table: str, ideal: dict[str, str], node: str) -> list[Binding]:
        key = ("simulation", table, node)
        return [fixed(node, key), *(bind(draft, (*key, k), hint=v) for k, v in ideal.items())]

    faults = bind(draft, ("simulation", "faults"), hint="0")
    plant = form(
        draft,
        ("Noise", bind(draft, ("simulation", "noise"), hint="0"), "Its standard deviation."),
        ("Wire faults", faults, "The share of shots that meet one on emulated devices, 0 to 1."),
        (
            "Real time",
            switch(draft, ("simulation", "realtime")),
            "A shot takes as long as in the lab.",
        ),
        roomy=True,
    )
    nodes = Table(
        draft,
        dict.fromkeys(("Node", "Impulse gain", "Leak (1/s)", "Bias (per s)", "Rails"), 0),
        lambda: topology.nodes(draft),
        lambda node: imperfections(
            "nodes", {"gain": "1", "leak": "0", "bias": "0", "rails": "none"}, node
        ),
    )
    nodes.setObjectName("imperfect nodes")
    ideal_sensor = {"gain": "1", "offset": "0", "latency": "0", "bits": "exact", "range": "none"}
    sensors = Table(
        draft,
        dict.fromkeys(("Sensor on", "Gain", "Offset", "Latency (s)", "Bits", "Range"), 0),
        lambda: topology.measured(draft),
        lambda node: imperfections("sensors", ideal_sensor, node),
    )
    note = "Only simulated and emulated devices use this. The true edges are on the Network tab."
    tab = QWidget()
    tab.setLayout(
        column(
            *(Label(note, tone="muted", wrap=True), plant),
            *(Label("Imperfect nodes", kind="heading"), nodes),
            *(Label("Imperfect sensors", kind="heading"), sensors),
            margin=10,
        )
    )
    return tab
