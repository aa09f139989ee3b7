"""A module for each instrument."""
