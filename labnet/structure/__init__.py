"""What follows from the graph's shape. Only this folder may assume that it is acyclic."""
