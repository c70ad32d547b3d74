"""The parametric log-likelihood and its gradient, which both ``fitfrail`` and ``fitbayes`` evaluate."""
