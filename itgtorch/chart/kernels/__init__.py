"""The fused paths: Numba on the CPU, Triton on CUDA."""
