"""Sampling the posterior of a formula's model by NUTS."""
