"""Numba kernels on plain arrays. Nothing here imports the rest of calgwas."""
