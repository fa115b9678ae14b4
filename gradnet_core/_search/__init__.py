"""Choosing which edges to change: `whole` and `max_edges`."""
