"""The parametric log-likelihood and its gradient, which both engines evaluate."""
