"""What `labnet check` says before the bench: obstacles, forecast and advice."""
