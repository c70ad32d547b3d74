"""The Bayesian engine."""

from bayesfrail import _caches  # noqa: F401  (it must come before PyTensor)
