"""The campaign: what the user asks for."""

import difflib
import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, Self

from pydantic import Field, PrivateAttr, ValidationError, field_validator, model_validator

from labnet.campaign.calibration_values import CalibrationSection
from labnet.campaign.hardware import DeviceSection, ResetSection, SimulationSection
from labnet.campaign.keys import assign, dotted, fault, parse_setting, plain
from labnet.campaign.section import Section, explain
from labnet.campaign.structure import build_network, edge_function, require_known
from labnet.campaign.tables import (
    Bounds,
    DerivativesSection,
    ExperimentSection,
    NetworkSection,
    NoiseSection,
    Sampling,
    by_edge,
)
from labnet.campaign.text import naming, parse_toml, read_text, replacing
from labnet.errors import InputError
from labnet.model.formulas.expression import Expression
from labnet.model.limit import Limit
from labnet.model.network import Network
from labnet.model.shot import Range
from labnet.model.spline import Spline, spanning

VERSION = 1
_STRETCHES = 10  # of a spline, across its tail's amplitude
_REACH = 5.0  # times its amplitude: how far a node with no limit may be carried


class Campaign(Section):
    """A network, and how to probe it. However it is made, a bad one raises InputError."""

    version: int = Field(default=VERSION, ge=1)
    name: str = ""
    seed: int = Field(default=0, ge=0, lt=2**63)
    network: NetworkSection
    experiment: ExperimentSection = Field(default_factory=ExperimentSection)
    noise: NoiseSection = Field(default_factory=NoiseSection)
    derivatives: DerivativesSection = Field(default_factory=DerivativesSection)
    devices: dict[str, DeviceSection] = Field(default_factory=dict)
    reset: ResetSection = Field(default_factory=ResetSection)
    calibration: CalibrationSection = Field(default_factory=CalibrationSection)
    simulation: SimulationSection | None = None

    _data: dict[str, Any] = PrivateAttr()  # as the user gave it
    _source: str = PrivateAttr(default="")  # the file that it came from, for its comments

    def __init__(self, /, **tables: Any) -> None:
        data = plain(tables)
        if type(version := data.get("version")) is int and version > VERSION:
            message = f"this labnet reads campaigns up to version {VERSION}. Upgrade labnet."
            raise fault("version", message)
        try:
            super().__init__(**data)
        except ValidationError as error:
            raise explain(error, Campaign, data) from None
        self._data = data

    @classmethod
    def load(
        cls, path: str | PathLike[str], *, overrides: Sequence[str] = (), seed: int | None = None
    ) -> Self:
        """Read a file. Each override is "section.key=VALUE", as `--set` takes it."""
        text = read_text(path)
        with naming(f"{path} with its overrides" if overrides else path):
            campaign = cls.from_toml(text, overrides=overrides, seed=seed)
        # A netlist's file is named from the campaign's folder, and a run may resume in any other.
        moved = {
            dotted("devices", name, "netlist"): os.path.abspath(beside)
            for name, device in campaign.devices.items()
            if isinstance(netlist := device.options.get("netlist"), str)
            and os.path.isfile(beside := os.path.join(os.path.dirname(path), netlist))
        }
        return campaign.with_settings(moved) if moved else campaign

    @classmethod
    def from_toml(
        cls, text: str, *, overrides: Sequence[str] = (), seed: int | None = None
    ) -> Self:
        settings = [parse_setting(override) for override in overrides]
        if seed is not None:
            settings.append(("seed", seed))
        return cls._edited(parse_toml(text), text, settings)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls._edited(data, "", [])

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """A copy with other values at dotted keys, such as "experiment.shots". None removes one."""
        return self._edited(self._data, self._source, list(settings.items()))

    def without_simulation(self) -> Self:
        return self._edited(self._data, "", [("simulation", None)]) if self.simulation else self

    def to_toml(self) -> str:
        """The campaign as a file, with the comments and layout of the one that it came from."""
        if self._source and parse_toml(self._source) == self._data:
            return self._source
        from labnet.campaign.rewriting import rewritten  # tomlkit is slow to import

        return rewritten(self._source, self._data)

    def save(self, path: str | PathLike[str]) -> None:
        with replacing(path) as file:
            file.write(self.to_toml().encode())

    @cached_property
    def model(self) -> Network:
        """The network with its expressions parsed."""
        return build_network(self.network, self._spline_of)

    def _spline_of(self, node: str, is_fed: bool) -> Spline:
        """Knots for designs and live estimates. A full fit places its own."""
        low, high = self.span(node)
        reach = _REACH * max(-low, high)
        outer = self.limit(node) or (-reach, reach)
        return spanning((low, high), outer if is_fed else (low, high), _STRETCHES)

    def span(self, node: str) -> Range:
        """The states that the node's own actuator gives it."""
        low, high = self.amplitude(node)
        if self.experiment.excitation != "step":
            return low, high
        horizon = (self.experiment.interval or 1) * max((self.experiment.samples or 2) - 1, 1)
        lowest, highest = self.limit(node) or (-math.inf, math.inf)
        return max(min(low * horizon, 0), lowest), min(max(high * horizon, 0), highest)

    @cached_property
    def excited(self) -> tuple[str, ...]:
        """The nodes that can be driven: as listed, or else those with an actuator, or else all."""
        wired = [node for device in self.devices.values() for node in device.actuates]
        chosen = (
            (wired or self.model.nodes) if self.network.excited is None else self.network.excited
        )
        return tuple(node for node in self.model.nodes if node in chosen)

    def amplitude(self, node: str) -> Range:
        """The range of the node's steps, or of its initial conditions, cut to its limit."""
        low, high = _range_of(self.experiment.amplitude, node) or (-1.0, 1.0)
        limit = self.limit(node)
        if limit and self.experiment.excitation != "step" and limit[0] < high and low < limit[1]:
            return max(low, limit[0]), min(high, limit[1])
        return low, high

    def drive(self, node: str) -> Range:
        """The range of the node's held inputs. Its actuator may reach less."""
        if self.experiment.drive is None and self.experiment.excitation == "step":
            return self.amplitude(node)
        return _range_of(self.experiment.drive, node) or (-math.inf, math.inf)

    def limit(self, node: str) -> Range | None:
        """The range that the node must not leave."""
        return _range_of(self.experiment.limit, node)

    @cached_property
    def limits(self) -> dict[str, Limit]:
        """By node, for those that have one."""
        return {node: Limit(*ends) for node in self.model.nodes if (ends := self.limit(node))}

    def require_experiment(self) -> Sampling:
        """What acquiring needs beyond a network, or an InputError that says what to add."""
        given = self.experiment
        if given.shots is None or given.interval is None or given.samples is None:
            examples = {"shots": 50, "interval": 0.1, "samples": 20}
            missing = [key for key in examples if getattr(given, key) is None]
            lines = ", ".join(f"{key} = {examples[key]}" for key in missing)
            message = f"acquiring needs this. Under [experiment] add, for example: {lines}."
            raise fault(("experiment", missing[0]), message)
        if given.samples < 2:
            message = "too few samples: the one at t = 0 shows no edge. Take 10 or more."
            raise fault("experiment.samples", message)
        for node in self.model.nodes:
            low, high = self.limit(node) or (0, 0)
            if not low <= 0 <= high:
                message = f'every shot starts from rest, so the range of "{node}" must include 0.'
                raise fault("experiment.limit", message)
            low, high = self.drive(node)
            if given.drive is not None and not low <= 0 <= high:
                message = f'every held input ends at zero, so the range of "{node}" must include 0.'
                raise fault("experiment.drive", message)
        is_paper = given.design == "paper" and "design" in given.model_fields_set
        if given.excitation == "balanced" and is_paper:
            message = 'only the adaptive design can choose balanced shots. Set design = "adaptive".'
            raise fault("experiment.design", message)
        return Sampling(given.shots, given.interval, given.samples)

    def truth(self) -> dict[str, Expression]:
        """Every edge of [simulation.edges]. Only for simulated hardware, and to show the truth."""
        edges = self._functions("simulation", self.simulation.edges if self.simulation else {})
        for name in self.model.slices:
            if name not in edges:
                raise fault(
                    "simulation.edges",
                    f'simulated and emulated hardware need the true function of "{name}". Under '
                    f'[simulation.edges] add a line such as "{name}" = "-2*x", or use real '
                    "[devices].",
                )
        return {name: edges[name] for name in self.model.slices}

    def guess(self) -> dict[str, Expression]:
        """The edges that [network.guess] gives, which may be none or only some."""
        return self._functions("network", self.network.guess)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Campaign) and self.model_dump() == other.model_dump()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._edited, (self._data, self._source, [])

    @classmethod
    def _edited(cls, data: Mapping[str, Any], source: str, settings: list[tuple[str, Any]]) -> Self:
        tables = plain(data)
        for key, value in settings:
            assign(tables, key, value)
        campaign = cls(**tables)
        campaign._source = source
        return campaign

    def _functions(self, table: str, texts: Mapping[str, str]) -> dict[str, Expression]:
        key = (table, "guess" if table == "network" else "edges")
        require_known(key, texts, self.model.slices, "edge")
        return {edge: edge_function((*key, edge), text, self.model) for edge, text in texts.items()}

    @field_validator("simulation")
    @classmethod
    def _spell_edges(cls, simulation: SimulationSection | None) -> SimulationSection | None:
        try:
            return simulation and simulation.model_copy(update={"edges": by_edge(simulation.edges)})
        except InputError as error:
            raise InputError(str(error), key=f"edges.{error.key or ''}".rstrip(".")) from None

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        nodes = self.model.nodes
        by_node: dict[tuple[str, ...], Any] = {
            ("network", "units"): self.network.units,
            ("experiment", "amplitude"): self.experiment.amplitude,
            ("experiment", "drive"): self.experiment.drive,
            ("experiment", "limit"): self.experiment.limit,
            ("calibration", "nodes"): self.calibration.nodes,
            ("calibration", "sensors"): self.calibration.sensors,
        }
        by_node |= {("noise", part): sizes for part, sizes in self.noise}
        for name, device in self.devices.items():
            _refuse_misspelt_options(name, device)
            by_node["devices", name, "actuates"] = device.actuates
            by_node["devices", name, "measures"] = device.measures
        if self.simulation:
            by_node["simulation", "nodes"] = self.simulation.nodes
            by_node["simulation", "sensors"] = self.simulation.sensors
            self._functions("simulation", self.simulation.edges)
        for key, table in by_node.items():
            if isinstance(table, dict):
                require_known(key, table, nodes, "node")
        self.guess()
        self._check_amplitudes()
        window, degree = self.derivatives.window, self.derivatives.degree
        if window and degree and window <= degree:
            raise fault(
                "derivatives.window",
                f"{window} samples are too few for a polynomial of degree {degree}. Use a window "
                f"of at least {degree + 1}, or a lower derivatives.degree.",
            )
        return self

    def _check_amplitudes(self) -> None:
        if self.experiment.excitation == "step":  # a step is a rate, and the limit a state
            return
        for node in dict.fromkeys(edge.tail for edge in self.model.edges):
            (low, high), limit = self.amplitude(node), self.limit(node)
            is_given = "amplitude" in self.experiment.model_fields_set
            if limit and is_given and (high <= limit[0] or limit[1] <= low):
                raise fault(
                    "experiment.amplitude",
                    f'every initial condition of "{node}" in [{low:g}, {high:g}] is past its limit '
                    f"of [{limit[0]:g}, {limit[1]:g}]. Move it inside experiment.limit.",
                )


def _refuse_misspelt_options(name: str, device: DeviceSection) -> None:
    """A driver checks its own options, but only once it is loaded."""
    absent = [key for key in DeviceSection.model_fields if key not in device.model_fields_set]
    for option in device.model_extra or {}:
        if close := difflib.get_close_matches(option.lower(), absent, n=1, cutoff=0.85):
            message = f'there is no such key. Did you mean "{close[0]}"?'
            raise fault(("devices", name, option), message)


def _range_of(bounds: Bounds | None, node: str) -> Range | None:
    bound = bounds.get(node) if isinstance(bounds, dict) else bounds
    return (-bound, bound) if isinstance(bound, int | float) else bound
