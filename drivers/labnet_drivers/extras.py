"""Libraries that only some drivers need."""

import importlib
from types import ModuleType

from labnet.campaign.keys import fault


def import_extra(module: str, extra: str, device: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise fault(
            ("devices", device, "driver"),
            f"this needs a library that is not installed ({error}). Install it with: "
            f'pip install "labnet-hil[{extra}]"',
        ) from error
