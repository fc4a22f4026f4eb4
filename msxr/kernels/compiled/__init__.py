"""Twins, compiled by Numba, of the few primitives that everything stands on.

Each does what a NumPy function in `msxr.kernels` does, and only that function calls it. Read `seam`
first: it decides which of the two runs, and is the one module here that does not import Numba.
"""
