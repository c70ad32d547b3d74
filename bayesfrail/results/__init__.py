"""The results that Bayesian and maximum-likelihood fits share: predictions, plots, comparisons and saved files."""
