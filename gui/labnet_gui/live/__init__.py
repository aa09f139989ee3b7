"""The run page, where a run is watched and browsed."""
