"""Finding the noise that a bench really has, and saying what it is."""
