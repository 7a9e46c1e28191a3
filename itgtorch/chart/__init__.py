"""The ITG chart. It knows tensors, and nothing of words or files."""
