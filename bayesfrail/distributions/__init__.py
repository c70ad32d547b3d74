"""The registries of baseline and frailty laws."""
