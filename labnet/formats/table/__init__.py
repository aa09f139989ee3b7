"""The shots table."""
