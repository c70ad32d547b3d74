"""Parsing a model formula and evaluating its expressions."""
