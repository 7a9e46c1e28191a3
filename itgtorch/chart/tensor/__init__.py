"""LGFN as batched matrix products, on any device."""
