"""Trying a rig by hand: watching its sensors, single shots, and the wiring check."""
