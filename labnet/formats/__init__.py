"""Other programs' files: what labnet imports, and what it exports."""
