"""A batch as NumPy arrays, which the pruning and the `cpu` back end read."""
