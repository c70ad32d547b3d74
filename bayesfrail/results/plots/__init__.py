"""Plots of a fit's estimates and curves."""
