"""Which shots to fire."""
