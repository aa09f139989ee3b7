"""The device protocols, the rig, and the scheduler that fires shots on it."""
