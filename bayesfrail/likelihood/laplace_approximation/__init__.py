"""The Laplace approximation to the integral over latent group effects."""
