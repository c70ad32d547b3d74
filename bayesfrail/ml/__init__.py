"""The maximum-likelihood engine. It never imports PyMC."""
