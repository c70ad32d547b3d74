"""Maximising a smooth function, and profiling it for an interval."""
