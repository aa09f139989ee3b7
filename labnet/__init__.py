"""Hardware-in-the-loop identification of nonlinear acyclic networks."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labnet.campaign import Campaign as Campaign

# Names load on first use, so that `labnet --help` does not wait for NumPy.
_HOMES = {
    "Campaign": "labnet.campaign",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'labnet' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
