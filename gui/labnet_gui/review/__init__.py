"""Looking after a run: marking its shots, fitting it again, comparing and scoring."""
