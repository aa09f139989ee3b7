"""Which samples to leave out, and why."""
