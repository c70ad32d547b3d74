"""Regression standardisation (g-computation): curves averaged over subjects, and their contrasts."""
