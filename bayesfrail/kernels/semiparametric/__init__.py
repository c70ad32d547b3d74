"""Kernels for the estimators with a nonparametric baseline."""
