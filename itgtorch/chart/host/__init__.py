"""A batch as NumPy arrays, and what the pruning and the `cpu` back end both compute from it."""
