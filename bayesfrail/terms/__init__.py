"""Encoding a formula's terms as a design matrix, the same way for the fitted data and for new data."""
