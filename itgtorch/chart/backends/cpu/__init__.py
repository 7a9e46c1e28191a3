"""Any folded schedule, fused in Numba."""
