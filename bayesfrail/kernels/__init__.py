"""Numba functions of plain numbers and arrays.

A kernel is declared by codes for its arguments: ``"f2 i"`` is a float64 matrix and an integer. See ``jit.kernel``.
"""

from bayesfrail.kernels._numba import disk_cache  # noqa: F401  (it must come before anything is compiled)
