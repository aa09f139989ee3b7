"""Shots in which the actuators play waveforms, and which may have to be ended early."""
