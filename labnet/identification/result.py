"""The result of an identification: a fitted model that can also predict and print itself."""

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from labnet.campaign.calibration_values import key_of
from labnet.identification.equations import describe
from labnet.identification.fitted import Check, EdgeFunction, Estimate, FittedModel, Method
from labnet.identification.prediction import predict_shots, simulate
from labnet.model.shot import Floats, Shot

__all__ = ["Check", "EdgeFunction", "Estimate", "Method", "Result"]


class Result(FittedModel):
    """What labnet found. A term that selection dropped has the value 0 and the error 0."""

    def simulate(self, x0: Mapping[str, float] | ArrayLike, times: ArrayLike) -> dict[str, Floats]:
        """Every node's state at the times, from a state by node or in `network.nodes` order."""
        return simulate(self, x0, times)

    def predict(self, shot: Shot) -> dict[str, Floats]:
        """What each sensor should read at the shot's own sample times."""
        return predict_shots(self, [shot])[0]

    def __str__(self) -> str:
        return describe(self)

    def to_dict(self) -> dict[str, Any]:
        """The JSON document of the command line. An infinite error is None."""
        return {
            "method": self.method,
            "shots": self.shots,
            "seconds": self.seconds,
            "converged": self.converged,
            "outcome": self.outcome,
            "warnings": list(self.warnings),
            "parameters": {name: found.to_dict() for name, found in self.parameters.items()},
            "edges": {
                name: {term: found.to_dict() for term, found in edge.terms.items()}
                for name, edge in self.edges.items()
            },
            "noise": dict(self.noise),
            "noise_model": [source.to_dict() for source in self.noise_model],
            "seen": {name: edge.seen and list(edge.seen) for name, edge in self.edges.items()},
            "curves": {
                name: dict(zip(("x", "value", "stderr"), map(_numbers, curve), strict=True))
                for name, edge in self.edges.items()
                if (curve := edge.curve())
            },
            "rig": {key_of(name): found.to_dict() for name, found in self.rig.items()},
            "initial_states": _by_shot(self.initial_states),
            "lags": _by_shot(self.lags),
            "freedom": self.freedom if math.isfinite(self.freedom) else None,
            "checks": [check._asdict() for check in self.checks],
        }


def _numbers(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _by_shot(estimates: Mapping[int, Mapping[str, Estimate]]) -> dict[str, Any]:
    """Keyed by the shots' numbers from 1."""
    return {
        str(index + 1): {node: found.to_dict() for node, found in by_node.items()}
        for index, by_node in estimates.items()
    }
