"""The simulated backend, the serial and VISA transports, and a module per instrument."""
