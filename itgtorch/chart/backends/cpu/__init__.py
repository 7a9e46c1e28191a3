"""LGFN fused in Numba."""
