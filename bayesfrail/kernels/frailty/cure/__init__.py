"""Frailty integrals of a mixture cure model."""
