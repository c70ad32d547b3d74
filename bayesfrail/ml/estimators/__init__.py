"""The maximum-likelihood estimators of models without latent group effects."""
