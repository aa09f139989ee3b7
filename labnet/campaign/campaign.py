"""The campaign: what the user asks for."""

import tomllib
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Literal

from pydantic import Field

from labnet.campaign.calibration import CalibrationSection
from labnet.campaign.hardware import DeviceSection, ResetSection, SimulationSection
from labnet.campaign.section import NotNegative, Positive, Section
from labnet.model.expression import parse
from labnet.model.network import Edge, Network, edge_name, split_edge
from labnet.model.shot import Range

Bounds = Positive | Range | dict[str, Positive | Range]


class NetworkSection(Section):
    edges: list[str]
    dictionary: list[str] = Field(default_factory=list)
    measured: list[str] | None = None
    dictionaries: dict[str, list[str]] = Field(default_factory=dict)
    parameters: dict[str, float] = Field(default_factory=dict)
    guess: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)  # by node, for labels only


class ExperimentSection(Section):
    design: Literal["paper", "adaptive"] = "paper"
    excitation: Literal["impulse", "step"] = "impulse"
    shots: int | None = None
    interval: Positive | None = None
    samples: int | None = None
    amplitude: Bounds = 1.0
    limit: Bounds | None = None
    pulse: NotNegative = 0.0
    target: Positive | None = None
    max_time: Positive | None = None
    reference_every: int | None = None


class DerivativesSection(Section):
    window: int | None = None
    degree: int | None = None


class Campaign(Section):
    name: str = ""
    seed: int = 0
    network: NetworkSection
    experiment: ExperimentSection = ExperimentSection()
    derivatives: DerivativesSection = DerivativesSection()
    devices: dict[str, DeviceSection] = Field(default_factory=dict)
    reset: ResetSection = ResetSection()
    calibration: CalibrationSection = CalibrationSection()
    simulation: SimulationSection | None = None

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Campaign":
        return cls.model_validate(tomllib.loads(Path(path).read_text(encoding="utf-8")))

    @cached_property
    def model(self) -> Network:
        """The network with its expressions parsed."""
        section = self.network
        special = {edge_name(edge): terms for edge, terms in section.dictionaries.items()}
        edges = tuple(
            Edge(
                *split_edge(edge),
                tuple(
                    parse(term, section.parameters)
                    for term in special.get(edge_name(edge), section.dictionary)
                ),
            )
            for edge in section.edges
        )
        return Network(
            edges, tuple(section.measured or Network(edges, ()).sinks), section.parameters
        )

    def amplitude(self, node: str) -> Range:
        """The range of the node's initial conditions, or of its steps."""
        return _range_of(self.experiment.amplitude, node) or (-1.0, 1.0)

    def limit(self, node: str) -> Range | None:
        """The range that the node must not leave."""
        return _range_of(self.experiment.limit, node)


def _range_of(bounds: Bounds | None, node: str) -> Range | None:
    bound = bounds.get(node) if isinstance(bounds, dict) else bounds
    return (-bound, bound) if isinstance(bound, float) else bound
