"""Building the ``pm.Model`` of a formula: its priors, data containers and likelihood."""
