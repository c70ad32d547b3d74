"""Curves, group tests and measures of discrimination."""
