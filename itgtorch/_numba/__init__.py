"""What all compiled kernels share: compiling, caching, threads and vector intrinsics."""
