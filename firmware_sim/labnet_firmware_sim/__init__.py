"""The instruments' side of each wire, around one simulated plant."""
