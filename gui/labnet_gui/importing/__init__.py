"""Making a run from a lab's own files."""
