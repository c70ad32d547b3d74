"""Fitting by maximum likelihood. This subpackage never imports PyMC."""
