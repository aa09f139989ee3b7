"""The network's states and their sensitivities, to a tolerance."""
