"""Comparing fits of the same data, by AIC, leave-one-out cross-validation or a likelihood-ratio test."""
