"""Drivers for instruments that labnet does not know, all timed by the computer."""
