"""A model's likelihood as a function to maximise: parametric, partial, or with a nonparametric baseline."""
