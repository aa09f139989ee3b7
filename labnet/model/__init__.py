"""The graph, its dictionary functions and its dynamics. No input or output."""
