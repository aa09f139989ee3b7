"""Finding the lowest minimum without a starting guess."""
