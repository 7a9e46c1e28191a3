"""A folded schedule, fused in Triton kernels."""
