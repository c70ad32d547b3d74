"""Survival data: from a formula and a table to checked arrays. All input is checked here, once."""
