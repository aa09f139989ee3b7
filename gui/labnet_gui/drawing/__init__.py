"""Plots and the network's diagram."""
