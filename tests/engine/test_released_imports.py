import importlib

import pytest

from labnet_drivers import kit

# What the manual of the first release told users to import.
DRIVER_NAMES = {
    "labnet.acquisition.protocols": "Actuator Clock Device DeviceContext Drive Follower Reset "
    "Sampling Sensor TriggerPort Watched",
    "labnet.campaign.section": "Section",
    "labnet.errors": "InputError RigError WireFault",
    "labnet.model.shot": "Pulse Trace",
    "labnet_drivers.contract": "check_driver",
    "labnet_drivers.options": "read_options",
    "labnet_drivers.scpi": "ScpiInstrument",
    "labnet_drivers.serial_line": "SerialLine",
}


@pytest.mark.parametrize("module", DRIVER_NAMES)
def test_a_released_driver_import_gives_what_the_kit_does(module):
    for name in DRIVER_NAMES[module].split():
        assert getattr(importlib.import_module(module), name) is getattr(kit, name)


def test_advise_is_still_where_the_manual_had_it():
    import labnet
    from labnet.design.advice import advise

    assert advise is labnet.advise
