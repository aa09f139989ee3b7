"""The simulated plant, and the device that stands for a whole rig."""
