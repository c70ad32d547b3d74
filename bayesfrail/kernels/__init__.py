"""Numba functions of plain numbers and arrays."""
