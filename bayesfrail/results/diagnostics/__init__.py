"""Residuals, influence, and the check of proportional hazards."""
