"""The Bayesian engine."""

from bayesfrail._runtime import caches  # noqa: F401  (it must come before PyTensor)
