"""Kernels for the log hazard and log cumulative hazard of each baseline, with their gradients."""
