"""Kernels that integrate the frailty out of a cluster's likelihood."""
