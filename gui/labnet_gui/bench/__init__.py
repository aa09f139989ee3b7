"""The Bench page: the sensors live, shots by hand, and the wiring check."""
