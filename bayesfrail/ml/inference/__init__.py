"""Inference from a maximum-likelihood estimate: intervals, tests and the bootstrap."""
