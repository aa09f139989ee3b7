"""A campaign's devices as one machine: the driver protocols, wiring, firing and reset."""
