"""Inference from a maximum-likelihood estimate: intervals, tests, the bootstrap and residuals."""
