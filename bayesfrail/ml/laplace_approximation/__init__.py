"""The estimators of models with latent group effects, which maximise the Laplace approximation."""
