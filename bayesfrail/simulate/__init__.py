"""Simulation of survival data, for ``genfrail``, ``gendata``, predictive draws and calibration."""
