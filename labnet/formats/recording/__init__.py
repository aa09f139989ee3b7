"""An instrument's own export."""
