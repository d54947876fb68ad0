"""Numba kernels: arrays in, arrays out, and no randomness of their own."""
