"""Predictions for given rows, clusters and groups."""
