"""Procedures that measure a rig's imperfections."""
