"""The baseline and frailty distributions, their links, and the ways in which covariates act on them."""
