"""A driver's own keys in its [devices] table."""

from labnet.campaign.section import Model, validate
from labnet.rig.protocols import DeviceContext


def read_options(context: DeviceContext, model: type[Model]) -> Model:
    """Check the context's options against `model`. An unknown or bad one is an InputError."""
    return validate(model, dict(context.options), within=("devices", context.name))
