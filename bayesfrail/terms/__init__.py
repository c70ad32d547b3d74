"""Encoding a formula's terms as a design matrix, the same way for the data fitted and for new data."""
