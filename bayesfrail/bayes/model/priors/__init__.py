"""A model's sampled variables and their priors."""
