"""How kernels are declared, compiled by numba and cached."""
