"""What follows from the graph's shape and its dictionaries, without integrating anything."""
