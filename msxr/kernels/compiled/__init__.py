"""Compiled versions, made by Numba, of the few inner loops that take most of the time.

Each gives the same result as a NumPy function in `msxr.kernels`, and only that function calls it.
Numba is optional. Read `dispatch` first: it decides which version runs, and it is the only module
here that does not import Numba.

Array shapes use these letters: B tables, A ages, S living states and D destinations. An axis
marked ``|1`` may have length 1.
"""
