"""Numba functions of plain numbers and arrays."""

from bayesfrail.kernels._numba import disk_cache  # noqa: F401  (it must come before anything is compiled)
