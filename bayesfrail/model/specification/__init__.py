"""Building a model from checked data and a user's options, and refusing what does not go together."""
