"""Users' formulas: read safely, differentiated exactly, and printed."""
