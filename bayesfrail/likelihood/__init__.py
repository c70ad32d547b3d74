"""A model's description, its likelihoods, and the maximiser that both engines use."""
