"""Checks, blame and warnings. They read a fit, and never change it."""
