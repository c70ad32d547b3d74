"""Stating a formula's model as a ``pm.Model``."""
