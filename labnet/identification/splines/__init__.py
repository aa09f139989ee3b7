"""Edges of any shape: how smooth they are, and where their knots go."""
