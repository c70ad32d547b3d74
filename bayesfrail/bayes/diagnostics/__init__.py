"""Posterior predictive checks and leave-one-out cross-validation."""
