"""Saving a fit as a NetCDF file, and opening every version of that format."""
