"""The second step of reading: each column gets its meaning, its times and its scale."""
