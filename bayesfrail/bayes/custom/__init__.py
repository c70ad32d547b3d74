"""Fits of a custom model: a ``pm.Model`` that the user wrote or altered."""
