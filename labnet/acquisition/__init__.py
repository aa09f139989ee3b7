"""The scheduler: it asks a design for shots, fires them on the rig, and stores them."""
