"""The result of an identification: a fitted model that can also predict and print itself."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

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
            "seen": {name: edge.seen and list(edge.seen) for name, edge in self.edges.items()},
            "checks": [check._asdict() for check in self.checks],
        }
