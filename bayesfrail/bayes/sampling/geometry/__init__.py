"""Reparametrising a posterior so that it is near a standard normal, which NUTS samples fastest."""
