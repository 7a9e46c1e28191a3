"""LGFN fused in Triton."""
