"""Shots in, coefficients and their errors out. No input or output."""
