"""The syntax of a model formula, and evaluating its expressions."""
