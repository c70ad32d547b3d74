"""Nonparametric survival curves, tests between groups, and measures of discrimination."""
