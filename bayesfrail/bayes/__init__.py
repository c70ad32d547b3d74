"""Bayesian fitting with PyMC: building a model, sampling its posterior, and checking the result."""

from bayesfrail._runtime import caches  # noqa: F401  (it must come before PyTensor)
